"""The built wheel, away from the checkout and with nowhere to write beside its code."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.harness import ROOT


def test_the_demo_runs_from_the_wheel_and_compiles_only_once(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    [wheel] = tmp_path.glob("*.whl")
    site, cache = tmp_path / "site", tmp_path / "cache"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    for package in site.rglob("__init__.py"):  # even root cannot make a folder where a file is
        package.with_name("__pycache__").touch()
    env = {**os.environ, "PYTHONPATH": str(site), "XDG_CACHE_HOME": str(cache)}
    env.pop("NUMBA_CACHE_DIR", None)

    def demo(out):
        command = [sys.executable, "-m", "dxq", "demo", "--out", out]
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert f"{out}/stations/report.html" in done.stdout
        assert (tmp_path / out / "stations/report.html").exists()
        assert ("compiling" in done.stderr) == (out == "first")
        return {path: path.stat().st_mtime_ns for path in cache.rglob("*.nb[ic]")}

    compiled = demo("first")
    assert compiled
    assert demo("second") == compiled


def test_a_local_git_url_installs_the_command(tmp_path):
    if not (ROOT / ".git").exists() or not shutil.which("git"):
        pytest.skip("needs git and a checkout")
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation"]
    subprocess.run([*install, "--target", tmp_path, f"git+{ROOT.as_uri()}"], check=True)
    env = {**os.environ, "PYTHONPATH": str(tmp_path)}
    said = subprocess.check_output([tmp_path / "bin/dxq", "--help"], cwd=tmp_path, env=env)
    assert b"dxq demo" in said
    assert (tmp_path / "dxq/report/templates").is_dir()
