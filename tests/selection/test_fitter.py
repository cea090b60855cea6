import numpy as np
import pandas as pd
import pytest

import dxq
from dxq.panel import Panel
from dxq.selection.fitter import Fitter
from dxq.series import Series
from dxq.settings.question import Question
from dxq.store.schema import SCORES, SUMMARY, TAILS, to_table
from tests.harness import answer_one

X = np.random.default_rng(0).exponential(size=2000)


def answer_unit(name, values, question, **known):
    return answer_one(Fitter(question), Series(name, values, **known))


def unit_evidence(values, question):
    [found] = Fitter(question, pool=True).evidence([Panel.of(Series("a", values))])
    return found and found.durations[None].shape


def test_a_unit_gets_what_select_gives_under_its_name():
    tables = answer_unit("day-03", X, Question(return_period=10, seed=4), per_period=300.0)
    result = dxq.select(X, return_period=10, per_period=300, seed=4, unit="day-03")
    pd.testing.assert_frame_equal(to_table(tables.summary, SUMMARY).to_pandas(), result.summary)
    pd.testing.assert_frame_equal(to_table(tables.scores, SCORES).to_pandas(), result.scores)


def test_each_unit_has_folds_of_its_own():
    first, second = (answer_unit(name, X, Question()).scores["score"] for name in "ab")
    assert first != second


@pytest.mark.parametrize(("tail", "sign"), [("upper", 1), ("lower", -1)])
def test_the_tails_row_is_in_the_datas_own_sign(tail, sign):
    values = sign * X
    (row,) = to_table(answer_unit("a", values, Question(tail=tail)).tails, TAILS).to_pylist()
    assert row["extremes"][:3] == list(sign * np.sort(X)[:-4:-1])
    assert row["bin_counts"] == np.histogram(values, row["bin_edges"])[0].tolist()
    assert (np.diff(row["curve_t"]) < 0).all()
    assert (sign * np.diff(row["curve_calibrated"]) > 0).all()
    assert (
        np.diff([row["curve_lower"], row["curve_robust"], row["curve_upper"]], axis=0) >= 0
    ).all()


def test_a_return_period_without_a_rate_is_a_skipped_row():
    summary = answer_unit("a", X, Question(return_period=100)).summary
    assert (summary["status"], summary["n"]) == (["skipped"], [2000])
    assert "values per period" in summary["message"][0]


def test_values_far_apart_in_time_are_separate_clusters():
    values, question = X.repeat(2), Question(decluster=1)
    apart = answer_unit("a", values, question, times=np.arange(4000) * 2, step=1)
    assert apart.summary["message"][0] == "declustered to 400 peaks"
    assert apart.tails["extremes"][0][:2].tolist() == [X.max()] * 2
    assert answer_unit("a", values, question).tails["extremes"][0][1] < X.max()


def test_evidence_is_about_the_tail_asked_for():
    upper = unit_evidence(X, Question())
    np.testing.assert_array_equal(unit_evidence(-X, Question(tail="lower")), upper)
    assert not np.allclose(unit_evidence(-X, Question()), upper)
    assert unit_evidence(X[:99], Question()) is None


def test_a_heavy_tail_gets_bins_that_show_its_body():
    values = np.floor(np.random.default_rng(0).pareto(0.7, 5000) * 10)
    tails = answer_unit("heavy", values, Question()).tails
    [edges], [counts] = tails["bin_edges"], tails["bin_counts"]
    assert (edges[0], edges[-1], sum(counts)) == (0, values.max(), 5000)
    assert max(counts) < 1000
