"""Make real worker processes stall or die at a chosen file, with no hook in dxq itself."""

import os

from tests.harness import wait_until

_SITE_CUSTOMIZE = """
import os, signal, sys, time

def trip(event, arguments):
    if event == {event!r} and any({text!r} in str(each) for each in arguments[:2]):
        if {deadly}:
            os.kill(os.getpid(), signal.SIGKILL)
        try:
            os.symlink(str(os.getpid()), {tripped!r})
        except FileExistsError:
            return
        while not os.path.exists({released!r}):
            time.sleep(0.05)

sys.addaudithook(trip)
"""


class Tripwire:
    """The first process to open, or rename a file to, a path holding `text` stalls there.

    If the wire is deadly, every such process dies.
    """

    def __init__(self, folder, text, event="open", deadly=False):
        folder.mkdir()
        self._tripped, self._released = folder / "tripped", folder / "released"
        (folder / "sitecustomize.py").write_text(
            _SITE_CUSTOMIZE.format(
                event=event,
                text=text,
                deadly=deadly,
                tripped=str(self._tripped),
                released=str(self._released),
            )
        )
        self.env = {**os.environ, "PYTHONPATH": str(folder)}

    def wait(self):
        """The id of the process that is stalled."""
        wait_until(self._tripped.is_symlink)
        return int(os.readlink(self._tripped))

    def release(self):
        self._released.touch()
