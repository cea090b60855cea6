import pytest

from dxq.errors import UsageError
from dxq.settings.job import COMMANDS, load_job
from dxq.settings.question import Question
from dxq.settings.running import Inputs
from tests.harness import ROOT

GOOD = 'command = "ghcn"\npaths = "é, x"\nout = "out"\n'


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "job.toml").write_bytes(text.encode(encoding))
    return load_job(tmp_path / "job.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_as_editors_save_it(encoding, tmp_path):
    job = load(tmp_path, (GOOD + "return_period = [10, 100]").replace("\n", "\r\n"), encoding)
    assert job[Inputs].paths == ("é, x",)
    assert job[Question].return_period == (10, 100)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD + "retrun_period = 5", "unknown key 'retrun_period' .* did you mean 'return_period'"),
        (GOOD + "return-period = 5", "did you mean 'return_period'"),
        (GOOD + "p = 1.5", "p must lie strictly between 0 and 1"),
        (GOOD + "p = nan", "p should be a finite number"),
        (GOOD + 'tail = "up"', "tail should be 'upper' or 'lower', not 'up'"),
        (GOOD + 'candidates = ["topp50"]', "topp50"),
        (GOOD + "seed = ", "line 4"),
        (GOOD + 'tls_cert = "c.pem"', "need --scheduler tls://"),
        (GOOD.replace("ghcn", "gchn"), "did you mean 'ghcn'"),
        (GOOD.replace("command", "comand"), "'comand'.* did you mean 'command'"),
        (GOOD.replace('out = "out"', ""), "out is required"),
    ],
)
def test_a_wrong_config_names_file_and_cause(text, message, tmp_path):
    with pytest.raises(UsageError, match=f"job.toml: .*{message}"):
        load(tmp_path, text)


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.name)
def test_the_shipped_configs_are_valid(path):
    assert f'command = "{load_job(path).command}"' in path.read_text()


@pytest.mark.parametrize("command", COMMANDS)
def test_no_two_groups_of_a_command_claim_one_key(command):
    keys = [key for group in COMMANDS[command] for key in group.model_fields]
    assert len(keys) == len(set(keys))
