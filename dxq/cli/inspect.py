"""What `dxq inspect` prints."""

from dxq.batch.inspect import Inspection, Title
from dxq.batch.run import Run
from dxq.cli.terminal import console, make_table, say, short_path
from dxq.settings.job import Job


def show(job: Job, done: Run) -> None:
    assert isinstance(done, Inspection)
    for part in done.parts:
        if isinstance(part, str):
            say(part)
        elif isinstance(part, Title):
            say(short_path(part.file))
        else:
            console().print(make_table(part.header, part.rows, part.left))
