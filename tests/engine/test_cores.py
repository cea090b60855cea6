import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import dxq
from dxq.engine import cores

SCRIPT = """
import os
from dxq.engine import cores

cores.usable_cores, cores._START_SECONDS = lambda: 2, 0
work = cores.one_by_one(lambda item: (item, os.getpid()))
items, pids = zip(*cores.in_processes(work, range(64)))
print(items == tuple(range(64)), len(set(pids)) > 1)
"""


def test_a_script_needs_no_main_guard(tmp_path):
    Path(tmp_path, "script.py").write_text(SCRIPT)
    command = [sys.executable, "script.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.stderr) == ("True True\n", "")


def test_short_work_starts_no_process(monkeypatch):
    monkeypatch.setitem(sys.modules, "loky", None)
    assert cores.in_processes(cores.one_by_one(abs), range(-99, 0), "") == [*range(99, 0, -1)]
    assert cores.in_processes(cores.one_by_one(abs), [], "") == []


def test_another_process_gives_the_same_fits_and_answers(monkeypatch):
    years = pd.Index(range(1970, 2010), name="year")
    frame = pd.DataFrame(np.random.default_rng(0).gumbel(100, 30, (40, 8)), years)

    def answers():
        fits = dxq.fit(frame, trend="time")
        return pd.concat([fits.levels(100, at=[2000, 2030]), fits.return_period(250.0)])

    here = answers()
    monkeypatch.setattr(cores, "usable_cores", lambda: 2)
    monkeypatch.setattr(cores, "_START_SECONDS", 0)
    pd.testing.assert_frame_equal(answers(), here, check_exact=True)


def test_a_child_finds_what_its_parent_found_in_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", ["", *sys.path])
    Path(tmp_path, "dxq.py").write_text("print('this copy')")
    command, env = [sys.executable, "-P", "-c", "import dxq"], cores.child_environment()
    assert subprocess.check_output(command, cwd=tmp_path, env=env, text=True) == "this copy\n"
