"""What cannot run here is checked against its schema or by its own linter."""

import configparser
import shutil
import subprocess

import kubernetes_validate
import pytest
import yaml

from dxq.cli.commands import build_command
from tests.harness import BIN, ROOT

DEPLOY = ROOT / "deploy"


def check(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def parse_arguments(words):
    count = 2 if words[0] == "monitor" else 1
    return build_command(" ".join(words[:count]), "").make_context("dxq", words[count:]).params


def test_dockerfile_passes_hadolint_and_drops_root():
    check(BIN / "hadolint", DEPLOY / "Dockerfile")
    lines = (DEPLOY / "Dockerfile").read_text().splitlines()
    assert [line for line in lines if line.startswith("USER")] == ["USER 10001"]


def test_compose_fits_its_schema_and_publishes_no_port():
    path = DEPLOY / "compose.yaml"
    check(BIN / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", path)
    services = yaml.safe_load(path.read_text())["services"]
    assert not any("ports" in service for service in services.values())
    workers = parse_arguments(services["job"]["command"])["workers"]
    assert int(workers) == services["worker"]["deploy"]["replicas"]


def test_cronjob_fits_its_schema():
    job = yaml.safe_load((DEPLOY / "kubernetes/cronjob.yaml").read_text())
    kubernetes_validate.validate(job, "1.32", strict=True)
    [container] = job["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"]
    workers = parse_arguments(container["args"])["workers"]
    assert workers == container["resources"]["requests"]["cpu"]


def test_systemd_accepts_the_service_and_its_timer(tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("needs systemd-analyze")
    for unit in (DEPLOY / "systemd").iterdir():
        (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/dxq/bin", str(BIN)))
    assert "dxq-nightly" not in check("systemd-analyze", "verify", *tmp_path.iterdir()).stderr
    service = configparser.ConfigParser()
    service.read(DEPLOY / "systemd/dxq-nightly.service")
    words = service["Service"]["ExecStart"].split()[1:]
    assert parse_arguments(words)["config"] == "/etc/dxq/nightly.toml"
