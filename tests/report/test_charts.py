import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dxq.report.charts.model import STYLES, linear_axis, log_axis, points, value_axis
from dxq.report.charts.unit import traffic_chart, unit_charts
from dxq.report.page.render import drawing
from tests.report.results import as_unit, rain, unit_tables

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def mark(chart, style):
    (found,) = (each for each in chart.marks if each.style == style)
    return found


def on_curve(chart, style, x):
    curve = mark(chart, style)
    known = ~np.isnan(curve.x)
    return np.interp(np.log(x), np.log(curve.x[known]), curve.y[known])


@pytest.mark.parametrize(
    ("sign", "question"),
    [
        (1, {}),
        (1, {"return_period": (100,)}),
        (1, {"p": (0.9999,), "per_period": None}),
        (-1, {"tail": "lower", "return_period": (100,)}),
        (-1, {"tail": "lower", "p": (0.0001,), "per_period": None}),
        (1, {"decluster": 3, "return_period": (100,)}),
        (1, {"decluster": 3, "per_period": None}),
    ],
)
def test_each_answer_lies_on_its_curve(sign, question):
    values = sign * np.repeat(rain(), 3 if "decluster" in question else 1)
    unit = as_unit(unit_tables("a", values, candidates=("top50", "top100"), **question))
    chart = unit_charts(unit)[0]
    for selector in ("cv1", "cv2", "robust", "calibrated"):
        answer = mark(chart, selector)
        assert answer.y[0] == unit.targets[0].answers[selector]["estimate"]
        assert on_curve(chart, f"{selector}-line", answer.x) == pytest.approx(answer.y, rel=0.01)


def test_the_record_is_plotted_at_the_length_of_the_record():
    values = rain(n=1999)
    chart = unit_charts(as_unit(unit_tables("a", values, per_period=50, return_period=(100,))))[0]
    observed = mark(chart, "observed")
    assert (observed.x[0], observed.y[0]) == (pytest.approx(40), values.max())
    assert mark(chart, "calibrated").x == pytest.approx([100])
    assert (chart.x.label, chart.y.label) == ("Return period (years)", "Level (mm)")


def test_the_winner_scores_zero_and_the_qq_plot_of_a_true_model_is_straight():
    unit = as_unit(unit_tables("a", rain(n=20_000)))
    _, _, scores, _, qq, _ = unit_charts(unit)
    losses = next(each for each in scores.marks if each.style == "cv1-small")
    winner = scores.y.ticks[int(losses.y[losses.x.argmin()])][1]
    assert (winner, losses.x.min()) == (unit.targets[0].answers["cv1"]["candidate"], 0)
    observed = mark(qq, "observed")
    assert observed.x[20:] == pytest.approx(observed.y[20:], rel=0.1)


SHAPES = {
    "heavy": lambda rng, n: rng.pareto(0.4, n),
    "bounded": lambda rng, n: rng.random(n),
    "two values": lambda rng, n: np.arange(n) % 2.0,
    "one spike": lambda rng, n: np.append(np.zeros(n - 1), 1),
    "ties": lambda rng, n: np.append(rng.poisson(2, n - 1), 50),
    "narrow": lambda rng, n: 1 + 1e-14 * rng.random(n),
    "negative": lambda rng, n: rng.normal(-40, 3, n),
}


@given(
    shape=st.sampled_from(list(SHAPES)),
    n=st.sampled_from([5, 65, 1000]),
    scale=st.sampled_from([1e-90, 1e-9, 1, 1e15, 1e80]),
    p=st.sampled_from([(), (0.6,), (0.99, 1 - 1e-15)]),
    tail=st.sampled_from(["upper", "lower"]),
    candidates=st.sampled_from([("default",), ("empirical",), ("gev10", "hill20", "pwm30")]),
    units=st.sampled_from(["bytes", "°C", None]),
)
def test_any_answered_sample_can_be_drawn(shape, n, scale, units, **question):
    values = scale * SHAPES[shape](np.random.default_rng(n), n)
    tables = unit_tables("a", values, own={"units": units}, min_size=5, **question)
    for chart in unit_charts(as_unit(tables)):
        drawn = drawing(chart)
        assert drawn["x"]["at"]
        assert drawn["y"]["at"]
        for each in drawn["marks"]:
            if STYLES[each["style"]].kind == "points":
                assert all(0 <= step <= drawn["steps"] for step in each["x"] + each["y"])


@given(st.lists(st.floats(-1e100, 1e100, allow_subnormal=False), min_size=1, max_size=4))
def test_an_axis_holds_its_values_and_its_ticks_differ(values):
    axis = value_axis("x", values)
    assert axis.start <= min(values) <= max(values) <= axis.end
    texts = [text for _, text in axis.ticks]
    assert 2 <= len(texts) == len(set(texts))


def test_axes_name_the_unit_that_their_ticks_are_in():
    gigabytes = linear_axis("Level", [0, 4e9], "bytes")
    assert (gigabytes.label, dict(gigabytes.ticks)[2e9]) == ("Level (GB)", "2")
    assert log_axis("Level", [1e5, 4e7]).label == "Level (millions)"


def test_a_point_off_the_scale_becomes_an_arrowhead():
    axis = linear_axis("x", [0, 10])
    inside, outside = points("cv1", [5, np.inf, np.nan], [1, 2, 3], (axis, axis), tips=list("abc"))
    assert (inside.x.tolist(), inside.marker, inside.tips) == ([5], "", ["a"])
    assert (outside.x.tolist(), outside.marker, outside.tips) == ([axis.end], "off-right", ["b"])


def test_a_gap_in_the_logs_is_a_gap_in_the_traffic():
    seconds = np.r_[0:3600, 36000:39600]
    line = mark(traffic_chart(seconds, seconds + 1, [], sign=1), "traffic")
    assert np.isnan(line.y).tolist() == [False] * 12 + [True] + [False] * 12
    assert line.y[0] == 300
