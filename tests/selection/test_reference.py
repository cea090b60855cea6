"""Values computed independently on real data."""

import gzip

import numpy as np
import pandas as pd
import pytest

import dxq

TABLES = {"rain": ("rain", "x"), "network": ("ec2_network_in", "value")}


def column(shared, name, heading):
    return pd.read_csv(shared / "data" / "series" / f"{name}.csv")[heading]


def berkeley_wet_winter_days(shared):
    text = gzip.decompress((shared / "data/ghcn/california/USC00040693.dly.gz").read_bytes())
    return [
        int(line[at : at + 5]) / 10
        for line in text.decode().splitlines()
        if line[17:21] == "PRCP" and int(line[11:15]) >= 1940 and not 3 < int(line[15:17]) < 11
        for at in range(21, 269, 8)
        if int(line[at : at + 5]) > 0 and line[at + 6] == " "
    ]


@pytest.mark.parametrize("case", ["berkeley", "rain", "network"])
def test_all_fits_and_scores(shared, case):
    expected = pd.read_csv(shared / "reference" / "candidates.csv").query("case == @case")
    values = column(shared, *TABLES[case]) if case in TABLES else berkeley_wet_winter_days(shared)
    result = dxq.select(values, folds="interleaved")
    assert result.n == expected["n"].iloc[0]
    for selector, found in result.scores.groupby("selector"):
        assert list(found["candidate"]) == list(expected["candidate"])
        for name in ("estimate", "threshold", "n_exceed", "shape", "scale", "loglik"):
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-5, atol=1e-6)
        scores = expected[f"score_{selector}"]
        np.testing.assert_allclose(found["score"], scores, rtol=1e-4)
        assert result[selector].candidate == expected["candidate"][scores.idxmin()]


def test_rain_over_30_mm_matches_evd(shared):
    rain = column(shared, "rain", "x")
    result = dxq.select(rain, candidates="top152", return_period=100, per_period=365)
    answer = result["cv1"]
    assert (answer.threshold, answer.n_exceed) == (30, 152)
    found = (answer.scale, answer.shape, answer.estimate)
    assert found == pytest.approx((7.4403, 0.18450, 106.33), rel=1e-4)
    assert result.scores["loglik"][0] == pytest.approx(-485.0937, abs=1e-4)


def test_port_pirie_matches_evd(shared):
    answer = dxq.select(
        column(shared, "portpirie", "SeaLevel"), candidates="gev1", p=0.99, min_size=65
    )["cv2"]
    found = (answer.threshold, answer.scale, answer.shape, answer.estimate)
    assert found == pytest.approx((3.87475, 0.19805, -0.0501, 4.6884), abs=2e-5)
