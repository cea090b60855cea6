import sys

import numpy as np
import pytest
from matplotlib.image import imread

import dxq
from dxq.errors import UsageError
from dxq.report.figure import plot_unit
from tests.report.results import rain, summary_of, unanswered, unit_tables

pytestmark = pytest.mark.filterwarnings("error")


def test_a_result_is_saved_as_png_with_units_on_its_axes(tmp_path):
    result = dxq.select(rain(), return_period=100, per_period=50)
    figure = result.plot(tmp_path / "plot.PNG", period="year", units="mm")
    assert imread(tmp_path / "plot.PNG").std() > 0.05
    assert [axes.get_xlabel() for axes in figure.axes] == [
        "Return period (years)",
        "Prediction (mm)",
        "Loss above the best (%)",
        "Threshold (mm)",
        "Model (mm)",
        "Value (mm)",
    ]
    drawn = [line.get_ydata().tolist() for line in figure.axes[0].lines]
    assert all([answer.estimate] in drawn for answer in result.answers)


def test_dollars_stay_text_in_an_svg(tmp_path):
    def wild(sample, p):
        return 1e300

    wild.__name__ = name = r"$\nonsense{$"
    result = dxq.select(-rain(), tail="lower", candidates=["empirical", wild], unit=name)
    result.plot(tmp_path / "plot.svg", units=name, period=name)
    assert f"<!-- Level ({name}) -->" in (tmp_path / "plot.svg").read_text()


def test_a_notebook_shows_it_without_pyplot(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    figure = dxq.select(np.arange(200.0), p=[0.99, 0.999], selectors="robust").plot()
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_refusals(tmp_path):
    with pytest.raises(UsageError, match=r"end the name with \.png, \.svg"):
        dxq.select(rain()).plot(tmp_path / "plot")
    tables = unit_tables("a", rain())
    scores, tail = tables["scores"].to_pandas(), tables["tails"].to_pandas().iloc[0]
    for units in ([tables, unit_tables("b", rain())], [unanswered("a", "skipped", "short")]):
        with pytest.raises(UsageError, match="exactly one unit, which has an answer"):
            plot_unit(summary_of(units).to_pandas(), scores, tail)
