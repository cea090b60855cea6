import pytest

from dxq.settings.candidates import parse_candidate
from dxq.settings.question import DEFAULT_K, MAX_K, Question
from dxq.stats.candidates import DEFAULT
from dxq.stats.crossval import MAX_FOLDS, Folds


def test_settings_and_statistics_agree():
    assert [parse_candidate(candidate.name) for candidate in DEFAULT] == list(DEFAULT)
    assert (Folds().k, MAX_FOLDS) == (DEFAULT_K, MAX_K)


@pytest.mark.parametrize(
    ("name", "parsed"),
    [(" Top7", ("top", 7)), ("q.950", ("q", 0.95)), ("gev_365", ("gev", 365))],
)
def test_other_spellings(name, parsed):
    assert parse_candidate(name) == parsed


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("emprical", "empirical"),
        ("tpo30", "top30"),
        ("gpd100", "top100"),
        ("top0", "top50"),
        ("top1.5", "top50"),
        ("q99.5", "q0.995"),
        ("q1.5", "q0.15"),
        ("hil20", "hill20"),
        ("gev0", "gev365"),
        ("log-pearson", "lp3"),
    ],
)
def test_an_unknown_candidate_suggests_a_valid_one(name, meant):
    with pytest.raises(ValueError, match=f"unknown candidate '{name}'. Did you mean {meant}\\?"):
        Question(candidates=name)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": 0}, "between 0 and 1"),
        ({"p": [0.9, 1]}, "between 0 and 1"),
        ({"p": 99.9}, "for 99.9% give 0.999"),
        ({"return_period": -1}, "above 0"),
        ({"return_period": list(range(1, 1002))}, "at most 1000 targets"),
        ({"candidates": []}, "at least one"),
        ({"k": 1}, "between 2 and"),
        ({"k": 3, "alpha": 1}, "not both"),
        ({"alpha": 0}, "above 0"),
        ({"weights": [1, 2]}, "4, not 2"),
        ({"k": [3, 5], "weights": [1, -1]}, "negative"),
        ({"k": 3, "weights": 0}, "above 0"),
    ],
)
def test_wrong_settings_say_why(options, message):
    with pytest.raises(ValueError, match=message):
        Question(**options)


def test_a_repeated_target_counts_once():
    assert Question(p="0.999,0.99,0.999").p == (0.999, 0.99)
