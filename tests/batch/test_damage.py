"""Whatever happens to a file of a result folder, a rerun equals a calm run or names the damage."""

import shutil

import numpy as np
import pandas as pd
import pytest

import dxq
from tests.harness import (
    assert_same_results,
    cli,
    free_port,
    make_stations,
    record,
    summary,
    write_log,
)

DAMAGE = {
    "deleted": lambda path: path.unlink(),
    "emptied": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
    "flipped": lambda path: flip(path, path.stat().st_size // 2),
    "flipped near the end": lambda path: flip(path, -20),
    "overwritten": lambda path: path.write_text("[1, 2]"),
}
FLOW_FILES = [
    "run.json",
    "summary.parquet",
    *(f"{table}/*18.parquet" for table in ("summary", "scores", "tails", "series", "exceedances")),
    ".dxq/manifest",
    ".dxq/kept/*/*18",
    ".dxq/pieces/*",
]


def flip(path, place):
    data = bytearray(path.read_bytes())
    data[place] ^= 0x10
    path.write_bytes(data)


def restored(home):
    shutil.rmtree(home)
    return shutil.copytree(home.with_suffix(".saved"), home)


def flows(home, out="out", **options):
    return dxq.run("netflow", paths=home / "in", out=home / out, bin=300, **options)


@pytest.fixture(scope="module")
def rotated(tmp_path_factory):
    """Two days whose mornings' logs are gone, with a new log for the second."""
    home = tmp_path_factory.mktemp("rotated")
    early = [write_log(home / "in" / f"{hour}.csv", hour, 12) for hour in (0, 12, 24)]
    write_log(home / "in/36.csv", 36, 6)
    flows(home)
    write_log(home / "in/42.csv", 42, 6)
    flows(home, "calm")
    for path in early:
        path.unlink()
    shutil.copytree(home, home.with_suffix(".saved"))
    return home


@pytest.mark.parametrize("how", DAMAGE)
@pytest.mark.parametrize("name", FLOW_FILES)
def test_flow_days_survive_any_one_damaged_file(rotated, name, how):
    home = restored(rotated)
    paths = list((home / "out").glob(name))
    assert paths
    for path in paths:
        DAMAGE[how](path)
    try:
        assert flows(home).exit_status == 0
    except dxq.UsageError as error:
        assert name == "run.json" and name in str(error)
        return
    assert_same_levels(home / "out", home / "calm")
    assert flows(home).exit_status == 0
    assert record(home / "out")["units"] == {"new": 0, "up_to_date": 2}


def assert_same_levels(first, second):
    for table in ("summary.parquet", "scores", "series", "exceedances"):
        ours, theirs = (pd.read_parquet(out / table) for out in (first, second))
        columns = ours.columns.difference(["message", "flags"])
        pd.testing.assert_frame_equal(ours[columns], theirs[columns], check_exact=True)


def test_a_day_with_no_sound_copy_fails_by_name_and_nothing_is_deleted(rotated):
    home = restored(rotated)
    [kept] = (home / "out").glob(".dxq/kept/*/*18")
    for path in (kept, home / "out/series/2024-05-18.parquet"):
        DAMAGE["truncated"](path)
    left = kept.read_bytes()
    for _ in range(2):
        run = flows(home)
        [message] = run.summary.query("status == 'failed'")["message"]
        assert str(kept) in message and "--force" in message
        assert kept.read_bytes() == left
    assert len(pd.read_parquet(home / "out/earlier/1/summary")) == 5


def test_a_new_question_rebuilds_a_damaged_day_from_its_series(rotated):
    home = restored(rotated)
    for path in (home / "out").glob(".dxq/kept/*/*"):
        DAMAGE["flipped"](path)
    for out in ("out", "calm"):
        flows(home, out, return_period=7)
    assert_same_levels(home / "out", home / "calm")


@pytest.fixture(scope="module", params=[None, 8], ids=["a file per unit", "in batches"])
def stations(request, tmp_path_factory):
    home = tmp_path_factory.mktemp("stations")
    frame = pd.DataFrame({"site": np.repeat([f"s{n:02}" for n in range(21)], 120)})
    frame["x"] = np.random.default_rng(0).exponential(size=len(frame))
    frame.to_csv(home / "t.csv", index=False)
    options = {"paths": home / "t.csv", "by": "site", "pool": True, "batch_size": request.param}
    dxq.run("series", out=home / "out", **options)
    shutil.copytree(home / "out", home / "calm")
    shutil.copytree(home, home.with_suffix(".saved"))
    return home, options


@pytest.mark.parametrize("how", ["deleted", "truncated", "flipped", "overwritten"])
@pytest.mark.parametrize("name", ["prior.json", "summary/*2.*", "tails/*2.*", ".dxq/manifest"])
def test_a_pooled_sweep_survives_any_one_damaged_file(stations, name, how):
    home, options = restored(stations[0]), stations[1]
    DAMAGE[how](min((home / "out").glob(name)))
    assert dxq.run("series", out=home / "out", **options).exit_status == 0
    assert_same_results(home / "out", home / "calm")
    assert (home / "out/prior.json").read_text() == (home / "calm/prior.json").read_text()
    assert not (home / "out/earlier").exists()


@pytest.mark.parametrize("table", ["summary", "scores"])
def test_damage_that_the_input_cannot_mend_is_named(stations, table):
    home, options = restored(stations[0]), stations[1]
    DAMAGE["flipped"](path := min((home / "out").glob(f"{table}/*2.*")))
    (home / "new.csv").write_text("site,x\n" + "".join(f"new,{n % 17}\n" for n in range(200)))
    run = dxq.run("series", out=home / "out", **options | {"paths": home / "new.csv"})
    failed = run.summary.query("status == 'failed'")
    assert run.failed == len(failed) == (options["batch_size"] or 1)
    assert failed["message"].str.contains(str(path), regex=False).all()
    assert any((home / "out/earlier/1/tails").iterdir())

    dxq.run("series", out=home / "out", **options)
    mended = summary(home / "out").query("unit != 'new'").reset_index(drop=True)
    pd.testing.assert_frame_equal(mended, summary(home / "calm"))


@pytest.mark.parametrize("command", ["status", "export", "report"])
def test_a_command_that_only_reads_names_a_damaged_summary(stations, command):
    home = restored(stations[0])
    DAMAGE["truncated"](home / "out/summary.parquet")
    with pytest.raises(dxq.DxqError, match=r"summary\.parquet: damaged.*repeat the run"):
        assert dxq.run(command, out=home / "out").summary is None


def test_a_refusal_leaves_nothing_and_the_users_files_stay(tmp_path):
    [station] = make_stations(tmp_path / "in", [1])
    (out := tmp_path / "out").mkdir()
    own = dict.fromkeys(("run.json", "prior.json", "report.html"), '{"mine": 1}')
    for name, text in own.items():
        (out / name).write_text(text)
    for name in list(own):
        with pytest.raises(dxq.UsageError, match="which dxq did not write"):
            dxq.run("ghcn", paths=station, out=out, report=True, force=True)
        assert {path.name: path.read_text() for path in out.iterdir()} == own
        (out / name).unlink()
        del own[name]
    with pytest.raises(dxq.UsageError, match="choose"):
        dxq.run("ghcn", paths=station, out=tmp_path / "new", min_years=500)
    assert not (tmp_path / "new").exists()


def test_only_its_own_reports_and_exports_are_replaced(stations):
    home, options = restored(stations[0]), stations[1]
    out = home / "out"
    for _ in range(2):
        dxq.run("export", out=out)
    edited = (out / "summary.csv").read_text().replace("s00", "my site")
    for text in (edited, "my notes"):
        for command, name in (("export", "summary.csv"), ("report", "report.html")):
            (out / name).write_text(text)
            with pytest.raises(dxq.UsageError, match=f"{name}, which dxq did not write"):
                dxq.run(command, out=out)
    dxq.run("series", out=out, seed=1, **options)
    assert (out / "summary.csv").read_text() == (out / "report.html").read_text() == "my notes"


def test_an_unreachable_store_gives_one_line(tmp_path, monkeypatch):
    [station] = make_stations(tmp_path / "in", [1])
    settings = {"ACCESS_KEY_ID": "x", "SECRET_ACCESS_KEY": "x", "MAX_ATTEMPTS": "1"}
    for key, value in {**settings, "ENDPOINT_URL": f"http://127.0.0.1:{free_port()}"}.items():
        monkeypatch.setenv(f"AWS_{key}", value)
    [line] = cli("ghcn", station, "--out", "s3://bucket/out", status=2).stderr.splitlines()
    assert "cannot use s3://bucket/out" in line and "connect" in line
