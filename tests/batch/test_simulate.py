"""`dxq simulate`, on a real cluster."""

import pandas as pd

from dxq.batch.simulate import accuracy, run_replicate
from dxq.settings.simulation import SimulationOptions
from tests.harness import cli

STUDY = ("simulate", "--models", "iv,IA", "--replicates", 150, "--n", 500, "--workers", 2)


def test_the_study_on_dask_equals_a_plain_loop_and_is_done_once(tmp_path):
    assert "calibrated" in cli(*STUDY, "--out", tmp_path).stdout
    options = SimulationOptions(n=500)
    plain = [
        row
        for model in ("iv", "ia")
        for row in accuracy(
            options, model, [run_replicate(options, (model, index)) for index in range(150)]
        )
    ]
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "rmse.parquet"), pd.DataFrame(plain))
    choices = pd.read_parquet(tmp_path / "choices.parquet")
    shares = choices.groupby(["model", "candidate_set", "selector"])["share"].sum()
    assert shares.round(9).tolist() == [1] * 18

    written = (tmp_path / "rmse.parquet").stat().st_mtime_ns
    cli(*STUDY, "--out", tmp_path)
    assert (tmp_path / "rmse.parquet").stat().st_mtime_ns == written

    cli("simulate", "--models", "ib", "--replicates", 1, "--out", tmp_path)
    assert set(pd.read_parquet(tmp_path / "rmse.parquet")["model"]) == {"ib"}
    assert len(pd.read_parquet(tmp_path / "earlier/1/rmse.parquet")) == len(plain)


def test_an_unknown_model_is_refused_with_the_known_ones(tmp_path):
    done = cli("simulate", "--models", "ia,v", "--out", tmp_path, status=2)
    assert "unknown model 'v'" in done.stderr
    assert "lognormal" in done.stderr
