import doctest
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import genpareto

import dxq
from dxq.errors import Unusable, UsageError
from dxq.selection import api
from dxq.store.flags import FLAGS

X = np.random.default_rng(0).exponential(size=2000)
EVERY_KIND = ["default", "pwm30", "hill30", "gev20"]
WILD_FLOATS = st.floats(-1e100, 1e100).map(lambda x: round(x, 100))


def estimates(result):
    return [answer.estimate for answer in result.answers]


def test_the_documented_example_runs():
    assert doctest.testmod(api) == (0, 3)


@given(
    st.integers(0, 2**31),
    st.floats(-0.5, 0.7, allow_subnormal=False),
    st.floats(-9, 15).map(lambda power: 10**power),
    st.sampled_from([0, -3.5, 1e3, -1e6]),
    st.sampled_from([1, 12]),
)
def test_answers_follow_a_shift_and_a_rescaling(seed, shape, scale, shift, decimals):
    values = genpareto.rvs(shape, size=1500, random_state=seed).round(decimals)
    plain, moved = dxq.select(values), dxq.select((values + shift) * scale)
    for before, after in zip(plain.answers, moved.answers, strict=True):
        assert (after.candidate, after.flags) == (before.candidate, before.flags)
        back = np.array([after.estimate, after.lower, after.upper]) / scale - shift
        assert back == pytest.approx([before.estimate, before.lower, before.upper], rel=1e-5)


@given(
    st.lists(WILD_FLOATS | st.sampled_from([0.0, 1.0]), min_size=2, max_size=150),
    st.sampled_from([1, 1, 30]),
    st.sampled_from([{}, {"decluster": 2}, *({"p": p} for p in (1e-9, 0.5, 0.9, 1 - 1e-15))]),
    st.sampled_from(["upper", "lower"]),
)
@pytest.mark.filterwarnings("error")
def test_any_sample_that_varies_gets_finite_answers(values, copies, target, tail):
    options = {**target, "tail": tail, "candidates": EVERY_KIND, "k": [3, 5]}
    result = dxq.select([*values * copies, 0.25, 0.5], min_size=1, **options)
    assert np.isfinite(estimates(result)).all()
    assert {flag for answer in result.answers for flag in answer.flags} <= set(FLAGS)
    assert all(name in repr(result) for name in result)


@pytest.mark.parametrize("p", [0.001, 0.999])
def test_the_lower_tail_mirrors_the_upper_for_either_p(p):
    upper, lower = dxq.select(X, p=0.999), dxq.select(-X, p=p, tail="lower")
    for high, low in zip(upper.answers, lower.answers, strict=True):
        assert (low.estimate, low.lower, low.upper) == (-high.estimate, -high.upper, -high.lower)
        assert (low.p, low.shape, low.scale) == (p, high.shape, high.scale)
    for name in ("estimate", "threshold"):
        pd.testing.assert_series_equal(lower.scores[name], -upper.scores[name])
    assert lower.summary["sample_min"][0] == -X.max()


def test_a_low_p_in_the_upper_tail_is_answered_with_advice():
    result = dxq.select(X, p=0.01)
    assert result["cv1"].estimate == pytest.approx(np.quantile(X, 0.01))
    assert "--tail lower" in result.summary["message"][0]


@pytest.mark.parametrize("options", [{}, {"alpha": [2, 0.1]}])
def test_a_target_gets_the_same_answers_alone_or_with_others(options):
    together = dxq.select(X, p=[0.9, 0.9999], return_period=50, per_period=100, **options)
    for key, p in ((0.9, 0.9), (0.9999, 0.9999), (50, 0.9998)):
        alone = dxq.select(X, p=p, **options)
        assert [together[name, key].estimate for name in alone] == pytest.approx(estimates(alone))
    assert together["qs", 0.9999].return_period == pytest.approx(100)


def test_p_is_read_as_it_was_written():
    values = np.arange(10_000.0)  # n·t is exactly 1, so the quantile is interpolated
    assert dxq.select(values, p=0.9999, candidates="empirical")["qs"].estimate == 9998.0001


def test_the_seed_sets_the_folds():
    scores = [dxq.select(X, seed=seed).scores["score"].tolist() for seed in (1, 1, 2)]
    assert scores[0] == scores[1] != scores[2]


def test_a_weight_of_zero_leaves_a_k_out():
    weighted, alone = dxq.select(X, weights=[0, 2, 0, 0]), dxq.select(X, k=5)
    pd.testing.assert_frame_equal(weighted.scores, alone.scores)


def test_some_selectors_give_what_all_five_would():
    result = dxq.select(X, selectors=["cv2"])
    assert list(result) == ["cv2"] == list(result.scores["selector"].unique())
    assert (result["cv2"].estimate, result["cv2"].lower) == (dxq.select(X)["cv2"].estimate, None)


def test_functions_compete_under_their_own_names_and_cannot_spoil_the_sample():
    def spoiler(sample, p):
        sample[:] = 0
        return np.nan

    def truth(sample, p, rate):
        return -np.log(1 - p) / rate

    rivals = [spoiler, lambda s, p: 0, "top3", lambda s, p: 1e6, partial(truth, rate=1)]
    result = dxq.select(X, candidates=rivals)
    assert list(result.scores["candidate"][:5]) == [
        "spoiler", "<lambda>", "top3", "<lambda>_2", "truth",
    ]  # fmt: skip
    assert result.scores["score"][0] == np.inf
    assert (result["cv1"].candidate, result["cv1"].estimate) == ("truth", pytest.approx(8.29405))


@pytest.mark.parametrize(
    "dress",
    [
        lambda x: [None, *x, np.nan],
        lambda x: (value for value in [np.nan, np.nan, *x]),
        lambda x: [None, pd.NA, *map(Decimal, x)],
        lambda x: pd.Series([*x, None, None], dtype="Float64", name="rain"),
        lambda x: pd.DataFrame({"x": [np.nan, *x, np.nan]}),
        lambda x: np.ma.masked_equal([-9999, *x, -9999], -9999),
    ],
)
def test_missing_values_are_dropped_and_counted(dress):
    result = dxq.select(dress(X))
    assert result.answers == dxq.select(X).answers
    assert (result.n, result.n_missing) == (2000, 2)
    assert result.summary["message"][0] == "2 missing values dropped"


def test_integers_and_read_only_views():
    counts = (X * 1000).astype(np.uint32)
    frozen = counts.astype(float).repeat(2)[::2]
    frozen.flags.writeable = False
    assert dxq.select(counts, tail="lower").answers == dxq.select(frozen, tail="lower").answers


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        ([], Unusable, "no usable values"),
        ([np.nan] * 200, Unusable, r"no usable values \(200 missing\)"),
        (X[:65], Unusable, "--min-size 65"),
        ([3] * 200, Unusable, "all 200 values are equal"),
        ([np.nan, *X, -np.inf], Unusable, "position 2001 is infinite"),
        ([1e300, *X], Unusable, "beyond ±1e\\+100"),
        ([*X, "wet"], UsageError, "position 2000 is not a usable number: 'wet'"),
        (X.reshape(2, -1), UsageError, "choose one column"),
        ([[1, 2], [3]], UsageError, "nested"),
        ("rain.csv", UsageError, "not a str"),
        (np.arange(200).astype("m8[s]"), UsageError, "seconds"),
        (X * 1j, UsageError, "real numbers"),
    ],
)
def test_bad_values_say_why(values, error, message):
    with pytest.raises(error, match=message):
        dxq.select(values)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": 1}, "^p must lie strictly between 0 and 1, not 1$"),
        ({"p": np.nan}, "^p should be a finite number"),
        ({"tail": "left"}, "^tail should be 'upper' or 'lower', not 'left'$"),
        ({"candidates": ["tpo50"]}, "Did you mean top50"),
        ({"candidates": [50]}, "a name such as 'top50' or a function"),
        ({"candidates": []}, "at least one"),
        ({"candidates": [lambda sample, p: sample]}, "must return one number"),
        ({"candidates": [lambda sample, p: None]}, "must return one number"),
        ({"selectors": "cv3"}, "some of qs, cv1"),
        ({"return_period": 100}, "needs dates or per_period"),
        ({"return_period": 100, "per_period": 0}, "above 0"),
        ({"return_period": 1, "per_period": 1}, "too short"),
        ({"p": 0.8, "decluster": 1}, "below all 1[0-9]+ cluster peaks"),
        ({"return_period": 1e30, "per_period": 1}, "too rare"),
    ],
)
def test_bad_options_say_why(options, message):
    with pytest.raises(dxq.DxqError, match=message):
        dxq.select(X, **options)


@pytest.mark.parametrize(
    ("flag", "selector", "values", "options"),
    [
        ("few_excesses", "cv1", X, {"candidates": "top3"}),
        ("far_beyond_max", "cv1", np.exp(X), {"candidates": "top150", "p": 0.999999}),
        ("far_beyond_data", "qs", X, {"p": 0.999999}),
        ("small_sample", "robust", X[:50], {"min_size": 50}),
        ("clustered", "calibrated", X.repeat(5), {}),
        ("declustered", "calibrated", X, {"decluster": 1}),
        ("folds_dropped", "cv1", X, {"p": 0.95}),
        ("not_extreme", "cv1", X, {"p": 0.8}),
        ("not_validated", "cv1", X, {"candidates": "gev100"}),
        ("below_zero", "calibrated", X, {"tail": "lower", "p": 1e-6}),
        ("capped", "calibrated", np.minimum(X, 4), {}),
        ("lone_extreme", "robust", np.append(X, 9999), {}),
        ("no_fit", "cv1", -X, {"candidates": "hill50"}),
    ],
)
def test_flags(flag, selector, values, options):
    result = dxq.select(values, **options)
    assert flag in result[selector].flags
    assert FLAGS[flag] in repr(result)
    assert not dxq.select(X, candidates="top150")[selector].flags


@given(st.integers(0, 2**31), st.floats(0.3, 5), st.sampled_from([0, 1, 12]))
def test_a_negative_level_from_data_that_is_never_negative_is_flagged(seed, shape, decimals):
    values = np.random.default_rng(seed).gamma(shape, 10, 300).round(decimals)
    for answer in dxq.select(values, tail="lower", p=[0.05, 1e-3, 1e-6]).answers:
        assert ("below_zero" in answer.flags) == (min(answer.estimate, answer.lower) < 0)
    assert "below_zero" not in dxq.select(values - 100, tail="lower")["calibrated"].flags


@pytest.mark.parametrize("tail", ["upper", "lower"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_sorted_sample_is_not_one_cluster(tail, order):
    values = np.sort(X.round(2))[::order]
    result, shuffled = (dxq.select(x, tail=tail) for x in (values, X.round(2)))
    assert result.answers[3:] == shuffled.answers[3:]
    assert np.isnan(result.extremal_index)
    assert "only rise or only fall" in result.summary["message"][0]
    with pytest.raises(Unusable, match="sorted by size"):
        dxq.select(values, tail=tail, decluster=2)


def test_a_sample_that_only_starts_in_order_is_in_time_order():
    assert "clustered" in dxq.select(np.append(np.sort(X), 1.0))["robust"].flags


def test_declustering_keeps_p_and_return_periods_right():
    # One exponential storm per 10 steps, each lasting 4.
    storms = np.random.default_rng(0).exponential(size=20_000)
    values = np.outer(storms, [1, 1, 1, 1, 0, 0, 0, 0, 0, 0]).ravel()
    result = dxq.select(values, p=0.9999, return_period=20, per_period=1000, decluster=2)
    assert result["robust", 20].estimate == pytest.approx(np.log(20 * 100), abs=0.5)
    assert result["robust", 0.9999].estimate == pytest.approx(np.log(0.4 / 0.0001), abs=0.6)
    assert result["robust", 0.9999].return_period == pytest.approx(40)
    assert result["robust", 20].p == pytest.approx(1 - 4 / 20_000)
