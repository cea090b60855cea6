import pickle

import numpy as np
import pytest

import dxq
from dxq.errors import UsageError
from dxq.store.schema import SCORES, SELECTORS, SUMMARY

X = np.random.default_rng(0).exponential(size=2000)


def test_tables_have_the_columns_of_a_run_and_agree_with_the_answers():
    result = dxq.select(X, p=[0.999, 0.9999])
    assert list(result.summary) == SUMMARY.names
    assert list(result.scores) == SCORES.names
    assert list(result.summary["selector"]) == [*SELECTORS] * 2
    assert len(result.scores) == 2 * 3 * 21
    for (p, selector), rows in result.scores.groupby(["p", "selector"]):
        best, answer = rows.loc[rows["score"].idxmin()], result[selector, p]
        assert (best["candidate"], best["estimate"]) == (answer.candidate, answer.estimate)


def test_a_wrong_or_ambiguous_key_says_what_to_ask():
    result = dxq.select(X, p=[0.999, 0.9999])
    with pytest.raises(UsageError, match=r"result\['cv1', 0.999\]"):
        result["cv1"]
    with pytest.raises(KeyError, match="has qs, cv1"):
        result["cv3"]
    with pytest.raises(KeyError, match="no target"):
        result["cv1", 0.99]


@pytest.mark.parametrize(("shift", "shown"), [(0, "7.2500"), (1e9, "1,000,000,007.250")])
def test_text_shows_enough_digits(shift, shown):
    text = repr(dxq.select(np.minimum(X, 7.25) + shift))
    assert f"Upper tail of 2,000 values, maximum {shown}" in text
    assert "p = 0.99975, 90% interval" in text


def test_a_name_stays_text_in_html():
    html = dxq.select(X, candidates=[lambda sample, p: 9.0])._repr_html_()
    assert "<td>cv1</td><td>9.0000</td><td>&lt;lambda&gt;</td>" in html


def test_a_result_survives_pickling_and_later_changes_to_its_input():
    values = X.copy()
    result = dxq.select(values)
    values[:] = 0
    assert repr(pickle.loads(pickle.dumps(result))) == repr(dxq.select(X))


def test_plot_saves_a_picture(tmp_path):
    figure = dxq.select(-X, tail="lower", candidates=["default", "gev50"]).plot(tmp_path / "a.png")
    assert figure.axes
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
