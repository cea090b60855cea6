import pytest

from dxq.synthetic.stations import Climate, station_id, write_station, write_station_list
from tests.sources.ghcn.files import sample, samples


@pytest.mark.parametrize("shape", [-0.1, 0, 0.3])
def test_the_true_level_is_passed_as_often_as_it_claims(tmp_path, shape):
    climate, path = Climate(shape=shape), tmp_path / "a.dly"
    write_station(path, station_id(1), 1000, seed=0, climate=climate, missing=0)
    passed = sample(tmp_path, path.read_bytes()).values > climate.return_level(0.5)
    assert passed.sum() == pytest.approx(2000, rel=0.08)


def test_the_list_describes_the_station_as_synthetic(tmp_path):
    station = station_id(7)
    write_station(tmp_path / "a.dly.gz", station, 3, seed=1, temperatures=True, missing=0)
    write_station_list(tmp_path / "ghcnd-stations.txt", [station])
    files = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    found = samples(tmp_path, files, element="TMAX", state="CA")[station]
    assert (len(found.values), found.attributes["name"]) == (1096, "SYNTHETIC STATION 1")
