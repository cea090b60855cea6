"""The levels and incidents of one series, on synthetic traffic and on real hosts."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.monitor import hosts, incidents, scores, with_dxq
from dxq.monitoring.kernel import Values
from dxq.monitoring.model import histogram, regression
from dxq.monitoring.model import peers as of_peers
from dxq.monitoring.model.state import BINS, LATEST, TERMS
from dxq.monitoring.tables import decode_state, encode_state
from dxq.monitoring.target import Setup, Target
from dxq.monitoring.tracker import Tracker, local_clock
from dxq.monitoring.watch import HIGH, LOW
from dxq.series import DAY, SECOND
from dxq.synthetic.flows import host_traffic

STEP = 600 * SECOND
NEXT, AHEAD = Setup(), Setup(Target(horizon=DAY))
SIDES = {1.0: (HIGH,), -1.0: (LOW,)}


def start(setup):
    return Tracker.start(setup, ["series"])


def advance(tracker, times, values, clocks=None):
    clocks = times if clocks is None else clocks
    return tracker.advance(Values(times * 0, times, clocks, times, values))[0][:, 0]


def alarms(tracker, values, levels):
    return values > levels if tracker.setup.sides == (HIGH,) else values < levels


def summary(tracker):
    return {key: column[0] for key, column in tracker.summary(np.arange(1)).items()}


def forecast_of(tracker):
    _, times, levels = tracker.forecast(tracker.far_tail(), np.arange(1))
    return {"time": times, "level": levels[:, 0]}


def watch(values, target=NEXT, step=STEP):
    tracker = start(target)
    return advance(tracker, np.arange(len(values)) * step, values), tracker


def spans(tracker, first, last, step=STEP):
    """The incidents that touch these steps, as their first and last steps."""
    found = incidents(tracker)
    pairs = zip(found["start"] // step, found["end"] // step, strict=True)
    return [(start, end) for start, end in pairs if end >= first and start <= last]


def untidy(seed):
    """With gaps, repeated times, zeros, missing values and a thousandfold step."""
    rng, values = np.random.default_rng(seed), host_traffic(20, seed=seed, noise=0.5)
    values[:200] = values[rng.random(len(values)) < 0.1] = 0
    values[2000:] *= 1000
    values[rng.random(len(values)) < 0.02] = np.nan
    gaps = rng.choice([0, 1, 2, 400], len(values), p=[0.02, 0.95, 0.029, 0.001])
    return np.cumsum(gaps) * STEP + 12345, values


@pytest.mark.parametrize("target", [NEXT, AHEAD, Setup(Target(1.0, 2.0 * DAY, DAY // 24), (LOW,))])
def test_a_stored_state_continues_exactly(target):
    times, values = untidy(1)
    whole, tracker, pieces = start(target), start(target), []
    expected = advance(whole, times, values)
    for rows in np.array_split(np.arange(len(times)), 97):
        pieces.append(advance(tracker, times[rows], values[rows]))
        tracker = decode_state(encode_state({}, tracker)).tracker(target)
    np.testing.assert_array_equal(np.concatenate(pieces), expected)
    assert encode_state({}, tracker) == encode_state({}, whole)
    assert np.isfinite(expected[1000:]).all()


@pytest.mark.parametrize("target", [NEXT, AHEAD])
@pytest.mark.parametrize("cut", [900, 1503, 2011])
def test_a_level_depends_on_no_value_of_its_own_day(target, cut):
    times, values = untidy(2)
    changed = np.where(np.arange(len(values)) >= cut, 1e15, values)
    first, second = (advance(start(target), times, each) for each in (values, changed))
    blind = np.searchsorted(times, (times[cut] // DAY + 1) * DAY) if target == AHEAD else cut + 1
    np.testing.assert_array_equal(first[:blind], second[:blind])
    assert second[-1] > 100 * first[-1]


@pytest.mark.parametrize("cut", [1440, 1500])
def test_the_forecast_is_what_the_values_then_meet_until_midnight(cut):
    values = host_traffic(12)
    forecast = forecast_of(watch(values[:cut], AHEAD)[1])
    np.testing.assert_array_equal(forecast["time"], np.arange(cut, cut + 144) * STEP)
    met = watch(values, AHEAD)[0][cut:1584]
    np.testing.assert_array_equal(forecast["level"][: len(met)], met)


def test_a_horizon_is_renewed_at_midnight_on_the_local_clock():
    values, times = host_traffic(12), np.arange(12 * 144) * STEP
    midnight = 1440 - 12  # two hours east of UTC
    changed = np.where(np.arange(len(values)) == midnight - 1, 1e12, values)
    first, second = (
        advance(start(AHEAD), times, each, times + 12 * STEP) for each in (values, changed)
    )
    assert np.flatnonzero(np.nan_to_num(first - second))[0] == midnight


@pytest.mark.parametrize("seconds", [1, 300, 3600, 86_400])
def test_levels_start_within_a_week(seconds):
    values = host_traffic(1 if seconds == 1 else 8, seconds)
    start = np.isnan(watch(values, step=seconds * SECOND)[0]).sum()
    assert 6 <= start <= 6 * 86_400 / seconds


def weekly(values, days, rng):
    return values * np.where(days % 7 >= 5, 0.3, 1)


@pytest.mark.parametrize(
    ("seconds", "days", "target", "change"),
    [
        (600, 600, NEXT, None),
        (600, 600, AHEAD, None),
        (600, 600, Setup(Target(0.001, 0.0, 0), (LOW,)), None),
        (600, 60, Setup(Target(0.01, 0.0, 0)), None),
        (1, 4, Setup(Target(1.0, DAY / 24, 0)), None),
        (86_400, 8000, Setup(Target(0.01, 0.0, 0)), None),
        (600, 600, NEXT, weekly),
        (600, 600, NEXT, lambda values, days, rng: values * 1.03**days),
        (600, 600, NEXT, lambda values, days, rng: rng.poisson(values / 2e7).astype(float)),
        (600, 600, NEXT, lambda values, days, rng: 10 * np.log(values / 6e7)),
        (600, 600, NEXT, lambda values, days, rng: 1e9 + values / 1e4),
    ],
)
def test_alarms_keep_their_rate(seconds, days, target, change):
    values = host_traffic(days, seconds, seed=3)
    if change:
        values = change(values, np.arange(len(values)) / 144, np.random.default_rng(0))
    levels, tracker = watch(values, target, seconds * SECOND)
    nominal = seconds * SECOND / target.target.period if target.target.period else target.target.t
    ratio = alarms(tracker, values, levels).sum() / (nominal * np.isfinite(levels).sum())
    assert 0.65 < ratio < 1.35
    assert summary(tracker)["ratio"] == pytest.approx(ratio)


def test_levels_follow_the_hour_and_the_weekday():
    levels = watch(weekly(host_traffic(35), np.arange(35 * 144) / 144, None))[0][-7 * 144 :]
    wednesday, sunday = levels[2 * 144 : 3 * 144], levels[6 * 144 :]
    assert wednesday[90] > 6 * wednesday[18]
    assert wednesday[90] > 2.5 * sunday[90]


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_day_ahead_the_first_monday_is_no_surprise(sign):
    times = 4 * DAY + np.arange(14 * 288) * STEP // 2  # from a Monday
    values = host_traffic(14, 300, noise=0.05) * np.where((times // DAY + 3) % 7 >= 5, 0.5**sign, 1)
    tracker = start(AHEAD._replace(sides=SIDES[sign]))
    assert alarms(tracker, values, advance(tracker, times, values))[7 * 288 :].sum() <= 3


@pytest.mark.parametrize("seed", range(3))
def test_a_day_ahead_levels_follow_the_hours_in_which_bursts_come(seed):
    rng, times = np.random.default_rng(seed), np.arange(140 * 144) * STEP
    hours, is_weekday = times % DAY * 24 // DAY, (times // DAY + 3) % 7 < 5
    is_open = is_weekday & (hours >= 8) & (hours < 17)
    bursts = is_open & (rng.random(len(times)) < 0.05)
    values = np.exp(10 + 0.5 * rng.standard_normal(len(times)) + bursts * 4)
    levels, tracker = watch(values, AHEAD)
    noon = (hours == 12) & (times > 70 * DAY)
    assert np.median(levels[noon & is_weekday]) > 3 * np.median(levels[noon & ~is_weekday])
    assert summary(tracker)["ratio"] < 1.3


@pytest.mark.parametrize("later", [2, 7])
def test_a_day_ahead_one_night_burst_does_not_hide_the_next(later):
    caught = 0
    for seed in range(10):
        values = host_traffic(30, seed=seed)
        first, second = (slice(day * 144 + 6, day * 144 + 30) for day in (21, 21 + later))
        values[first] *= 4
        values[second] *= 4
        caught += (values[second] > watch(values, AHEAD)[0][second]).any()
    assert caught >= 9


def test_levels_do_not_depend_on_the_unit_of_measure():
    values = host_traffic(14)
    np.testing.assert_allclose(watch(values * 1e-12)[0], watch(values)[0] * 1e-12, rtol=1e-3)


@pytest.mark.parametrize("value", [0.0, 5.0, -5.0])
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_constant_series_is_quiet_until_it_moves(value, sign):
    values = np.full(3000, value)
    values[2500:] += sign
    tracker = watch(values, NEXT._replace(sides=SIDES[sign]))[1]
    assert [start for start, _ in spans(tracker, 0, 3000)] == [2500]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("seconds", "target"), [(600, NEXT), (600, AHEAD), (60, NEXT)])
def test_a_night_burst_is_one_incident_from_start_to_end(seconds, target, seed):
    values, hour = host_traffic(14, seconds, seed), 3600 // seconds
    first, last = (10 * 24 + 1) * hour, (10 * 24 + 5) * hour - 1
    values[first : last + 1] *= 4
    assert values[first : last + 1].max() < 0.7 * values.max()
    tracker = watch(values, target, seconds * SECOND)[1]
    assert spans(tracker, first, last, seconds * SECOND) == [(first, last)]
    found = incidents(tracker)
    rarest = found["return_period"].argmax()
    assert found["peak"][rarest] == values[first : last + 1].max()


def test_a_burst_does_not_hide_the_next():
    values = host_traffic(16)
    for start in (1446, 1880):
        values[start : start + 24] *= 4
    assert spans(watch(values)[1], 1880, 1903) == [(1880, 1903)]


def test_a_nightly_backup_is_learnt():
    values = host_traffic(30)
    values.reshape(30, 144)[:, 14:17] *= 30
    levels, tracker = watch(values)
    assert summary(tracker)["alarms"] < 8
    assert np.median((levels / values)[-144:]) < 3


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("factor", "sign"), [(3, 1.0), (1000, 1.0), (0.3, -1.0)])
def test_a_lasting_step_is_one_incident_and_then_normal(factor, sign, seed):
    values, target = host_traffic(30, seed=seed), NEXT._replace(sides=SIDES[sign])
    values[1800:] *= factor
    levels, tracker = watch(values, target)
    [(first, end)] = spans(tracker, 1800, 1950)
    assert first == 1800
    assert end <= 1950
    assert alarms(tracker, values, levels)[1950:].sum() <= 6
    if factor != 1000:
        assert 0.3 < np.median(levels[-144:] / values[-144:]) < 2.5


@pytest.mark.parametrize(("steps", "is_seen"), [(6, True), (1008, False)])
def test_a_fourfold_ramp_is_seen_only_if_it_is_quick(steps, is_seen):
    values = host_traffic(24)
    values *= 4 ** np.clip((np.arange(len(values)) - 2000) / steps, 0, 1)
    found = incidents(watch(values)[1])
    assert (found["return_period"][found["start"] >= 2000 * STEP] > 365).any() == is_seen


def test_the_local_clock_is_that_of_pandas():
    times = pd.date_range("2024-03-29", "2024-10-30", freq="47min", tz="Europe/Prague", unit="us")
    local = local_clock(times.asi8, "Europe/Prague")
    np.testing.assert_array_equal(local, times.tz_localize(None).asi8)


def test_the_regression_is_that_of_numpy():
    state = watch(host_traffic(10))[1].memory.models[0]
    s, prior = state[0], np.linspace(0, 1, TERMS)
    s["start_weights"] = prior
    regression.solve(s, 1200.0)
    ridge = 1200 * s["spread"] ** 2 * np.array([0.1] + [1] * (TERMS - 1))
    gram = s["gram"] + np.tril(s["gram"], -1).T + np.diag(ridge)
    expected = np.linalg.solve(gram, s["moment"] + ridge * prior)
    np.testing.assert_allclose(s["weights"], expected, atol=1e-5)


def test_the_histograms_tail_is_that_of_the_sorted_sample():
    sample = np.sort(np.random.default_rng(0).exponential(0.3, 200_000) - 1)[::-1]
    counts = np.histogram(sample, histogram.EDGES)[0].astype(float)
    assert counts.shape == (BINS,)
    assert (
        counts[histogram.bin_of(sample[0])] > 0 == counts[histogram.bin_of(sample[0]) + 1 :].sum()
    )
    top = sample[:500]
    l_scale = np.abs(top[:, None] - top).mean() / 2
    expected = [top[-1], top.mean() - top[-1], l_scale]
    np.testing.assert_allclose(histogram.from_top(counts, 500.0), expected, rtol=0.02)
    assert histogram.fit_tail(counts, 1e-4, 0.0, 0.3)[0] == pytest.approx(
        0.3 * np.log(1e4) - 1, 0.05
    )


@pytest.mark.parametrize("t", [0.2, 0.01, 1e-4])
def test_the_peers_quantile_is_exceeded_as_often_as_asked(t):
    peers = watch(host_traffic(20, noise=0.5), AHEAD)[1].memory.peers[0, 0]
    peers[:, 3] = 0  # a time of day without values
    found, counts = np.empty(LATEST), peers.astype(float)
    of_peers._peer_quantiles(peers, np.flatnonzero(peers.sum(axis=1)), t, 0.08, found)
    own, latest = counts[:, :LATEST], counts[:, LATEST:] / counts[:, LATEST].sum()
    weights = own + of_peers._LATEST_WEIGHT * (own.sum(axis=0) + 1) * latest
    chances = np.exp(np.minimum(histogram.EDGES[1:, None] - found, 0) / 0.08)
    np.testing.assert_allclose(np.average(chances, axis=0, weights=weights), t, rtol=1e-3)


def test_real_hosts(shared):
    ratio, within, loss = scores(hosts(shared / "data/traffic"), with_dxq())[:3]
    assert 0.85 < ratio < 1.15
    assert within >= 0.95
    assert loss <= 0.88


def test_real_hosts_a_day_ahead(shared):
    ratio, _, loss = scores(hosts(shared / "data/traffic"), with_dxq(DAY))[:3]
    assert 0.8 < ratio < 1.3
    assert loss < 0.97


def test_a_blip_on_a_silent_host_ranks_under_a_burst():
    silent, busy = np.zeros(30 * 144), host_traffic(30)
    silent[[2000, 3000, 4000]] = 120
    busy[3030:3054] *= 4
    blips, bursts = (incidents(watch(each)[1])["return_period"] for each in (silent, busy))
    assert len(blips) == 1
    assert blips.max() < 365 < bursts.max()


def test_an_outage_of_a_constant_is_one_short_incident():
    up = np.ones(60 * 144)
    up[4400:4403] = 0
    assert spans(watch(up, Setup(Target(0.001, 0.0, 0), (LOW,)))[1], 0, len(up)) == [(4400, 4402)]


def test_a_constant_that_steps_down_raises_no_alarm():
    assert not summary(watch(np.where(np.arange(60 * 144) > 4400, 3.0, 5.0))[1])["alarms"]


@pytest.mark.parametrize("seed", range(5))
def test_recovery_from_an_outage_is_no_lasting_incident(seed):
    values = host_traffic(40, seed=seed)
    values[4326:4350] = 0
    assert all(end - start < 36 for start, end in spans(watch(values)[1], 4326, 4500))
