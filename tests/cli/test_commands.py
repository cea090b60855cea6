import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import pandas as pd
import pytest

from dxq.cli.answers import glance_at, show_answers
from dxq.settings.job import COMMANDS
from dxq.store.folder import ResultFolder
from tests.harness import DXQ, assert_same_results, cli


def imported_by(code):
    code = f"import sys\n{code}\nprint(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    return set(done.stdout.split())


def test_help_and_import_load_nothing_heavy():
    heavy = {"numpy", "numba", "pandas", "pyarrow", "dask", "distributed"}
    assert not imported_by("import dxq, dxq.cli.main") & {*heavy, "pydantic"}
    assert not imported_by("import dxq.cli.commands") & heavy
    assert not imported_by("import dxq; dxq.select(range(500))") & {"dask", "distributed"}


@pytest.mark.parametrize("command", [*COMMANDS, "run"])
def test_every_command_has_help(command):
    assert f"Usage: dxq {command}" in cli(*command.split(), "--help").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("ghcn nowhere --out out", "no input: nowhere not found"),
        ("ghcn . --out out", "holds no data file"),
        ("ghcn .", "--out is required"),
        ("ghcn . --out out --p 99", "for 99% give 0.99"),
        ("ghcn . --out out --workers 0", "--workers should be greater"),
        ("ghcn . --out out --month 3", "--months"),
        ("status foo://x/y", "cannot open foo://x/y"),
        ("run none.toml", "none.toml: No such file"),
        ("status .", "not a result folder"),
        ("report .", "not a result folder"),
    ],
)
def test_wrong_usage_exits_with_2_and_leaves_nothing(arguments, message, tmp_path):
    said = cli(*arguments.split(), status=2, cwd=tmp_path)
    assert message in said.stderr
    assert not said.stdout
    assert not list(tmp_path.iterdir())


def test_a_config_says_what_a_command_says_and_logs_json(answered_days, tmp_path):
    config = f'command = "netflow"\npaths = ["{answered_days}/in"]\nout = "out"\nreport = true\n'
    (tmp_path / "job.toml").write_text(config)
    said = cli("run", "job.toml", "--log-format", "json", cwd=tmp_path)
    assert_same_results(tmp_path / "out", answered_days / "out")
    assert (tmp_path / "out/report.html").exists()
    lines = [json.loads(line) for line in said.stderr.splitlines()]
    units = sorted(line["unit"] for line in lines if line["event"] == "unit")
    assert units == ["day-02", "day-03", "day-04"]
    assert lines[-1]["exit_status"] == 0


def test_a_terminal_gets_a_bar_with_the_time_left(answered_days, tmp_path):
    screen, terminal = pty.openpty()
    job = [*DXQ, "netflow", answered_days / "in", "--out", tmp_path]
    env = {**os.environ, "TERM": "xterm", "COLUMNS": "80"}
    run = subprocess.Popen(job, stdout=subprocess.DEVNULL, stderr=terminal, env=env)
    os.close(terminal)
    shown = b""
    with open(screen, "rb", buffering=0) as output, suppress(OSError):  # the terminal's end
        while chunk := output.read(4096):
            shown += chunk
    assert run.wait() == 0
    assert all(word in shown for word in (b"reading", b"100%", b"left"))


def test_a_closed_pipe_is_no_failure(answered_days):
    reading, writing = os.pipe()
    os.close(reading)
    status = [*DXQ, "status", answered_days / "out"]
    done = subprocess.run(status, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_narrow_terminal_loses_columns_and_splits_no_row(answered_days, capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "50")
    monkeypatch.setenv("TERM", "xterm")
    folder = ResultFolder(answered_days / "out")
    show_answers(glance_at(folder), folder.record())
    _, header, _, *rows = capsys.readouterr().out.splitlines()
    assert "calibrated" in header
    assert "cv2" not in header
    assert [row[:6] for row in rows[:3]] == ["day-02", "day-03", "day-04"]


def test_export_writes_the_summary(answered_days, tmp_path):
    cli("export", answered_days / "out", "--to", tmp_path / "new/levels.csv")
    exported = pd.read_csv(tmp_path / "new/levels.csv")
    stored = pd.read_parquet(answered_days / "out/summary.parquet")
    assert exported["estimate"].tolist() == pytest.approx(stored["estimate"].tolist())
    assert cli("export", answered_days / "out", "--to", "-").stdout.startswith("unit,status")


def test_names_survive_a_locale_that_cannot_spell_them(tmp_path):
    rows = "".join(f"Saône,{number * 37 % 211}.5\n" for number in range(200))
    (tmp_path / "a.csv").write_text("river,flow\n" + rows, "utf-8")
    narrow = {"cwd": tmp_path, "env": {**os.environ, "PYTHONIOENCODING": "ascii"}}
    assert "Sa\\xf4ne" in cli("series", "a.csv", "--by", "river", "--out", "out", **narrow).stdout
    assert "Saône,ok" in cli("export", "out", "--to", "-", encoding="utf-8", **narrow).stdout


@pytest.mark.parametrize("command", ["query", "export"])
def test_to_replaces_neither_the_input_nor_the_results(command, tmp_path):
    (tmp_path / "a.csv").write_text(
        text := "x\n" + "".join(f"{i * 37 % 211}\n" for i in range(200))
    )
    cli("series", ".", "--out", "out", cwd=tmp_path)
    for _ in range(2):  # an earlier answer is no input, though it lies among it
        cli(command, "out", "--to", "answer.csv", cwd=tmp_path)
    for target in ("a.csv", "out/summary.parquet"):
        assert "would replace" in cli(command, "out", "--to", target, status=2, cwd=tmp_path).stderr
    assert (tmp_path / "a.csv").read_text() == text


def test_a_run_on_flows_names_the_columns_that_it_read_and_left(tmp_path):
    rows = "".join(f"{1_715_940_000 + i},{i * 37 % 211},5\n" for i in range(300))
    (tmp_path / "a.csv").write_text("timestamp,bytes,bytes_received\n" + rows)
    said = cli("netflow", "a.csv", "--out", "out", cwd=tmp_path).stdout
    assert "table: 'bytes' against 'timestamp'" in said
    assert "not 'bytes_received'" in said
