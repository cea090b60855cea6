import numpy as np
import pandas as pd
import pytest

import dxq
from tests.harness import cli, record


def test_pooled_levels_keep_their_promise_on_real_stations(shared, tmp_path):
    said = cli("backtest", "ghcn", shared / "data/ghcn/backtest", "--out", tmp_path)
    assert "324 ok, 63 skipped" in said.stdout
    rows = pd.read_parquet(tmp_path / "backtest.parquet").set_index("selector")
    assert rows.loc["qs", "exceedance_ratio"] == pytest.approx(1.58, abs=0.005)
    assert 0.85 <= rows.loc["calibrated", "exceedance_ratio"] <= 1.15
    assert rows.loc["calibrated", "relative_loss"] <= 0.94
    assert record(tmp_path)["prior"]["units"] == 324


def test_each_days_level_meets_the_next_day(answered_days, tmp_path):
    dxq.run("backtest netflow", paths=answered_days / "in", out=tmp_path)
    rows = pd.read_parquet(tmp_path / "backtest_units.parquet")
    assert rows.query("status == 'skipped'")["unit"].tolist() == ["day-04"]
    tested = rows.query("unit == 'day-02'")
    answers = pd.read_parquet(answered_days / "out/summary/day-02.parquet")
    assert tested["level"].tolist() == answers["estimate"].tolist()
    next_day = pd.read_parquet(answered_days / "out/series/day-03.parquet")["bytes"]
    assert tested["exceedances"].tolist() == [(next_day > level).sum() for level in tested["level"]]


@pytest.mark.parametrize(("tail", "p", "sign"), [("upper", 0.999, 1), ("lower", 0.001, -1)])
def test_a_series_earlier_half_meets_its_later_half(tail, p, sign, tmp_path):
    values = np.random.default_rng(1).normal(size=4000)
    values[2000:] *= 2
    pd.DataFrame({"x": values}).to_parquet(tmp_path / "t.parquet")
    options = {"tail": tail, "p": p, "return_period": 10, "per_period": 365}
    run = dxq.run("backtest series", paths=tmp_path / "t.parquet", out=tmp_path / "out", **options)
    at_p, at_period = (row for _, row in run.summary.query("selector == 'qs'").iterrows())
    assert (at_p["promised"], at_period["promised"]) == pytest.approx((2, 2000 / 3650))
    assert at_period["exceedances"] == (sign * values[2000:] > (sign * values[:2000]).max()).sum()
