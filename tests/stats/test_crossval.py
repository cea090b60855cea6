"""The compiled contest against the definitions, written out plainly."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import boxcox
from scipy.stats import genpareto

from dxq.stats import gpd
from dxq.stats.candidates import DEFAULT, Candidate, Custom
from dxq.stats.crossval import Folds, assign, score_candidates
from dxq.stats.lanes import row

FITS = {"pwm": gpd.fit_moments, "hill": gpd.fit_hill}
CANDIDATES = (Candidate("pwm", 40), *DEFAULT, Candidate("q", 0.5), Candidate("hill", 40))


@numba.njit
def fit_likelihood(top, m, u):
    return gpd.fit_likelihood(row(top, 0), m, u)


def slow_prediction(candidate, sample, t):
    top, n = -np.sort(-sample.astype(float)), len(sample)
    if candidate.family == "empirical":
        return top[0] if n * t < 1 else np.quantile(sample, 1 - t)
    if candidate.family == "q":
        u = np.interp(round((n - 1) * candidate.parameter, 9), np.arange(n), top[::-1])
    else:
        u = top[min(candidate.parameter, n - 1)]
    m = int((sample > u).sum())
    if m / n <= t:
        return slow_prediction(Candidate("empirical"), sample, t)
    shape, scale = FITS.get(candidate.family, fit_likelihood)(top, m, u)
    return u + scale * boxcox(m / n / t, shape)


def slow_scores(training, held_out, t):
    errors = held_out[:, None] - [slow_prediction(c, training, t) for c in CANDIDATES]
    return np.nan_to_num((errors * (1 - t - (errors < 0))).mean(axis=0), nan=np.inf, posinf=np.inf)


def slow_cross_validation(values, t, folds, seed):
    cv1 = cv2 = 0
    for k, weight in zip(folds.k, folds.weights, strict=True):
        labels, share = assign(folds.scheme, values, k, seed)[0], weight / sum(folds.weights) / k
        for fold in range(k):
            one, rest = values[labels == fold], values[labels != fold]
            cv1 += share * slow_scores(one, rest, t * k)
            cv2 += share * slow_scores(rest, one, t * k / (k - 1))
    return cv1, cv2


@settings(max_examples=25)
@given(
    st.sampled_from([23, 301, 5001]),
    st.sampled_from(["random", "interleaved", "blocked"]),
    st.sampled_from([np.positive, np.round, np.sort, np.negative]),
    st.floats(-0.7, 0.7, allow_subnormal=False),
    st.integers(0, 2**31),
)
def test_scores_agree_with_the_definitions(n, scheme, reshape, shape, seed):
    values = reshape(genpareto.rvs(shape, 1, 5, size=n, random_state=seed))
    targets, folds = [1 / (2 * n), 0.0313, 1e-7], Folds(scheme, k=(2, 7), weights=(1, 3))
    contest = score_candidates(values, targets, seed, CANDIDATES, folds)
    for j, t in enumerate(targets):
        predictions = [slow_prediction(candidate, values, t) for candidate in CANDIDATES]
        np.testing.assert_allclose(contest.predictions[j], predictions, rtol=1e-7)
        expected = (slow_scores(values, values, t), *slow_cross_validation(values, t, folds, seed))
        for selector, scores in zip(("qs", "cv1", "cv2"), expected, strict=True):
            np.testing.assert_allclose(contest.scores[selector][j], scores, rtol=1e-6)


@pytest.mark.parametrize("scheme", ["random", "blocked"])
def test_a_function_is_scored_on_the_same_folds_as_a_built_in(scheme):
    # Sorted, most blocks hold none of the largest values, so the ranking has to be deepened.
    values = np.sort(np.random.default_rng(0).exponential(size=30_000))
    twin = Custom("twin", lambda sample, p: slow_prediction(Candidate("top", 50), sample, 1 - p))
    contest = score_candidates(values, [1e-5], 3, [twin, Candidate("top", 50)], Folds(scheme))
    for (own, built_in), *_ in contest.scores.values():
        assert own == pytest.approx(built_in, rel=1e-8)


def test_a_quantile_threshold_snaps_to_a_value():
    values = np.random.default_rng(0).exponential(size=10_001)
    contest = score_candidates(values, [1e-5], 0, DEFAULT[11:], selectors=["qs"])
    counts = [200, 167, 133, 100, 70, 50, 40, 27, 13, 4]
    assert contest.fits[:, 1].tolist() == counts
    assert contest.fits[:, 0].tolist() == np.sort(values)[::-1][counts].tolist()


def test_predictions_on_a_flat_stretch_of_the_loss_tie_and_the_first_wins():
    values = np.random.default_rng(4).exponential(size=2000)
    contest = score_candidates(values, [0.001], 0)
    third, second = np.sort(values)[-3:-1]
    flat = (third < contest.predictions[0]) & (contest.predictions[0] < second)
    assert flat.sum() > 1
    assert len(set(contest.scores["qs"][0, flat])) == 1
    assert contest.winner("qs", 0) == 0


def test_the_winner_of_a_subset_is_that_of_a_contest_among_it_alone():
    values = np.random.default_rng(1).pareto(3, size=3000)
    whole, part = (
        score_candidates(values, [1e-4], 5),
        score_candidates(values, [1e-4], 5, DEFAULT[11:]),
    )
    assert whole.winner("cv1", 0, among=range(11, 21)) == 11 + part.winner("cv1", 0)
