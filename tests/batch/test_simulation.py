import math

import numpy as np
import pytest

from dxq.batch.simulate import Replicate, accuracy, choices, run_replicate
from dxq.settings.simulation import PAPER_MODELS, SimulationOptions


def replicates(model, count, **settings):
    options = SimulationOptions(**settings)
    return options, [run_replicate(options, (model, index)) for index in range(count)]


def study(model, count, **settings):
    options, answers = replicates(model, count, **settings)
    rows = accuracy(options, model, answers)
    return {row.selector: row for row in rows if row.candidate_set == "AB"}


def test_robust_and_calibrated_keep_their_promises():
    covered = 0
    for model in PAPER_MODELS:
        rows = study(model, 300)
        gain = 0.75 if model in ("ic", "iia", "iib", "iii") else 1
        assert rows["robust"].rmse < gain * min(rows["cv1"].rmse, rows["cv2"].rmse), model
        assert 0.7 < rows["calibrated"].exceedance_ratio < 1.4 < rows["qs"].exceedance_ratio, model
        covered += 0.85 <= rows["robust"].coverage <= 0.95
    assert covered >= 6


@pytest.mark.parametrize("settings", [{}, {"decluster": 3}])
def test_the_calibrated_level_allows_for_clusters(settings):
    rows = study("autocorrelated", 150, **settings)
    assert 0.5 < rows["calibrated"].exceedance_ratio < 1.7
    assert rows["qs"].exceedance_ratio > 3


def test_the_arithmetic_on_known_answers():
    truth = 10 + math.log(200)
    answers = [
        Replicate({("AB", "robust"): truth + error}, {}, truth + error - 2, truth + error + 2)
        for error in (1, -3)
    ]
    [row] = accuracy(SimulationOptions(n=100), "ib", answers)
    assert [row.rmse, row.rmse_se] == pytest.approx([math.sqrt(5), 2 / math.sqrt(5)])
    assert [row.bias, row.bias_se, row.coverage] == pytest.approx([-1, 2, 0.5])
    assert row.exceedance_ratio == pytest.approx(np.exp([-1, 3]).mean())


def test_a_selector_chooses_within_its_set_and_qs_takes_the_maximum():
    rows = choices("ic", replicates("ic", 30)[1])
    in_a = {r.candidate: r.share for r in rows if (r.candidate_set, r.selector) == ("A", "cv1")}
    assert len(in_a) == 11
    assert all(name == "empirical" or name.startswith("top") for name in in_a)
    assert sum(in_a.values()) == pytest.approx(1)
    assert {r.candidate for r in rows if r.selector == "qs" and r.share} == {"empirical"}


def test_the_seed_changes_the_samples_and_the_folds_change_only_cross_validation():
    plain, reseeded, blocked = (
        study("ib", 10, **settings) for settings in ({}, {"seed": 1}, {"folds": "blocked"})
    )
    assert plain["qs"].rmse != reseeded["qs"].rmse
    assert plain["robust"] == blocked["robust"]
    assert plain["cv1"].rmse != blocked["cv1"].rmse
