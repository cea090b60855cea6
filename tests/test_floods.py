"""Annual maxima through `dxq.fit` and `dxq series`."""

import numpy as np
import pandas as pd
import pytest

import dxq
from benchmarks import floods


def calibrated(fits, period=100):
    return fits.levels(return_period=period).query("selector == 'calibrated'").set_index("unit")


def test_a_folder_and_a_frame_agree_on_gauges_of_ten_years_and_dry_years(tmp_path):
    index = pd.MultiIndex.from_product([list("abcdef"), range(2000, 2012)], names=["gauge", "year"])
    frame = pd.DataFrame(
        {"flow": np.random.default_rng(0).gumbel(100, 30, 72)}, index
    ).reset_index()
    frame.loc[[12, 13], "flow"] = 0
    frame = frame.drop([0, 1, 69, 70, 71]).round(1)  # synthetic: a has 10 years, and f has 9
    frame.to_csv(tmp_path / "peaks.csv", index=False)
    run = dxq.run(
        "series", paths=tmp_path / "peaks.csv", out=tmp_path / "out", by="gauge", return_period=100
    )
    stored = run.summary.query("selector == 'calibrated'").set_index("unit")
    assert stored["n"].to_dict() == {"a": 10, "b": 12, "c": 12, "d": 12, "e": 12}
    pooled, lone = (
        dxq.fit(frame, value="flow", time="year", by="gauge", pool=pool) for pool in (None, False)
    )
    assert calibrated(pooled)["estimate"].tolist() == pytest.approx(stored["estimate"].tolist())
    assert calibrated(lone)["estimate"]["a"] != pytest.approx(stored["estimate"]["a"], rel=1e-3)
    back = pooled.return_period(stored["estimate"]["b"]).set_index("unit")
    assert back["return_period"]["b"] == pytest.approx(100, rel=1e-3)


def test_historic_floods_count_unless_they_are_common(tmp_path):
    gauged = np.random.default_rng(0).gumbel(1000, 300, 40).round()  # synthetic
    rows = [f"{1980 + i}-03-01,{flow}," for i, flow in enumerate(gauged)]
    answers = {}
    for name, historic in {
        "none": [],
        "vast": ["1900-03-01,9000,7"],
        "small": ["1900-03-01,1100,7"],
    }.items():
        (path := tmp_path / f"{name}.csv").write_text(
            "\n".join(["peak_dt,peak_va,peak_cd", *historic, *rows])
        )
        run = dxq.run(
            "series", paths=path, out=tmp_path / name, column="peak_va", return_period=100
        )
        answers[name] = run.summary.query("selector == 'calibrated'").iloc[0]
    assert answers["vast"]["estimate"] > 1.1 * answers["none"]["estimate"]
    assert answers["small"]["estimate"] == answers["none"]["estimate"]
    assert "1 of the historic floods are not used" in answers["small"]["message"]


def test_minima_go_below_zero_only_if_they_are_temperatures():
    minima = 8 - np.random.default_rng(0).gumbel(0, 1.5, 30).clip(max=7.5)  # synthetic
    flow, cold = (
        calibrated(dxq.fit(minima, per_period=1, tail="lower", units=units), 1000).iloc[0]
        for units in ("", "°C")
    )
    assert cold["estimate"] < 0 < flow["lower"]
    assert "--units degC" in flow["message"]


def test_uk_floods_lose_no_more_than_the_regional_generalised_logistic(shared):
    table = pd.read_csv(shared / "data/floods/nrfa_annual_maxima.csv").query("flow > 0")
    records = [own["flow"].to_numpy() for _, own in table.sort_values("date").groupby("gauge")]
    split = [(x[::2], x[1::2]) for x in records if x.size >= 50]
    ratio, loss = floods.score(split, floods.calibrated(split, pool=True))
    baseline_ratio, baseline_loss = floods.score(split, floods.baseline(split))
    assert baseline_ratio == pytest.approx([1.14, 1.21, 1.34], abs=0.006)
    assert ratio == pytest.approx(1, abs=0.2)
    assert (loss < baseline_loss).all()


def test_years_leave_out_the_historic_floods_before_them(tmp_path):
    peaks = np.random.default_rng(0).gumbel(100, 30, 50).round()
    rows = "".join(f"{1970 + i}-03-01,{peak},\n" for i, peak in enumerate(peaks))
    levels = []
    for name, historic in (("with", "1889-06-01,900,7\n"), ("without", "")):
        (path := tmp_path / f"{name}.csv").write_text("peak_dt,peak_va,peak_cd\n" + historic + rows)
        run = dxq.run("series", paths=path, out=tmp_path / name, years="1970-", return_period=100)
        levels.append(run.summary.query("selector == 'calibrated'").estimate.item())
    assert levels[0] == levels[1]
