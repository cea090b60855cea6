import pandas as pd

from dxq.synthetic.flows import Burst, write_lanl_day


def test_a_day_is_seeded_heavy_tailed_and_busiest_by_day(tmp_path):
    paths = [write_lanl_day(tmp_path / name, 3, 20_000, seed=1) for name in ("a", "a.bz2")]
    frame, packed = (pd.read_csv(path, header=None) for path in paths)
    assert frame.equals(packed)
    assert frame.shape == (20_000, 11)
    hours = ((frame[0] - 172_800) // 3600).value_counts()
    assert sorted(hours.index) == list(range(24))
    assert hours[13] > 2 * hours[1]
    assert frame[10].max() > 200 * frame[10].median()


def test_a_burst_adds_its_flows_and_changes_no_others(tmp_path):
    calm = write_lanl_day(tmp_path / "calm", 2, 500).read_text()
    burst = write_lanl_day(tmp_path / "burst", 2, 500, burst=Burst(60, 10**12, 2)).read_text()
    added = [line.split(",") for line in burst.removeprefix(calm).splitlines()]
    assert [(int(row[0]), int(row[9]) + int(row[10])) for row in added] == [
        (86_460, 10**12),
        (86_461, 10**12),
    ]
