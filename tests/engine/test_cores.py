import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import dxq
from dxq.engine import cores

SCRIPT = """
import os, sys, time
from functools import partial
from pathlib import Path

def work(parent, fault, item):
    if os.getpid() != parent:
        print("chatter")
        if item >= 50:
            Path("helped").touch()
            exec(fault)
    elif item >= 4:
        while not Path("helped").exists():
            time.sleep(0.01)
    return item, os.getpid()
"""
CALLER = """
import os, sys
from functools import partial
import psutil, job
from dxq.engine import cores

cores.usable_cores, cores._START_SECONDS = lambda: 2, 1e-9
work = cores.one_by_one(partial(job.work, os.getpid(), sys.argv[1]))
items, pids = zip(*cores.in_processes(work, range(64), ""))
print(items == tuple(range(64)), len(set(pids)), len(psutil.Process().children()))
"""


@pytest.mark.parametrize("fault", ["pass", "os._exit(1)", "1 / 0", "time.sleep(3600)"])
def test_a_script_without_a_guard_is_helped_and_outlives_any_fault_of_its_helper(tmp_path, fault):
    Path(tmp_path, "job.py").write_text(SCRIPT)
    Path(tmp_path, "caller.py").write_text(CALLER)
    command = [sys.executable, "-X", "dev", "caller.py", fault]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.stderr) == ("True 2 0\n", "")


def test_an_error_in_the_work_is_raised_and_leaves_no_process(monkeypatch):
    monkeypatch.setattr(cores, "usable_cores", lambda: 2)
    monkeypatch.setattr(cores, "_START_SECONDS", 1e-9)
    before = psutil.Process().children()
    with pytest.raises(ValueError, match="'x'"):
        cores.in_processes(cores.one_by_one(int), ["1"] * 100 + ["x"], "")
    assert set(psutil.Process().children()) <= set(before)


def test_short_work_starts_no_process(monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", None)
    assert cores.in_processes(cores.one_by_one(abs), range(-99, 0), "") == [*range(99, 0, -1)]
    assert cores.in_processes(cores.one_by_one(abs), [], "") == []


def test_another_process_gives_the_same_fits_and_answers(monkeypatch):
    years = pd.Index(range(1970, 2010), name="year")
    frame = pd.DataFrame(np.random.default_rng(0).gumbel(100, 30, (40, 8)), years)

    def answers():
        fits = dxq.fit(frame, trend="time")
        return pd.concat([fits.levels(100, at=[2000, 2030]), fits.return_period(250.0)])

    def elsewhere(work, items, title):
        with cores._helper(work, iter([(0, items)]), done := {}):
            while not done:
                time.sleep(0.02)
        return done[0]

    here = answers()
    monkeypatch.setattr("dxq.api.in_processes", elsewhere)
    monkeypatch.setattr("dxq.selection.fits.in_processes", elsewhere)
    pd.testing.assert_frame_equal(answers(), here, check_exact=True)


def test_a_child_finds_what_its_parent_found_in_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", ["", *sys.path])
    Path(tmp_path, "dxq.py").write_text("print('this copy')")
    command, env = [sys.executable, "-P", "-c", "import dxq"], cores.child_environment()
    assert subprocess.check_output(command, cwd=tmp_path, env=env, text=True) == "this copy\n"
