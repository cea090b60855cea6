"""Many changes to a result folder as one. Writing their list is the moment that they count.

New files wait in the run's scratch folder until then. What follows is only renaming and removing,
and the next run finishes it if this one is killed.
"""

from dataclasses import asdict, dataclass, field

from dxq.errors import InputError
from dxq.store import names
from dxq.store.storage import Storage


@dataclass
class Commit:
    aside: dict[str, str] = field(default_factory=dict)  # present files, and their new names
    staged: dict[str, str] = field(default_factory=dict)  # new files, and where each waits
    removed: list[str] = field(default_factory=list)

    def stage(self, folder: Storage, name: str) -> str:
        """The name to write a new file under."""
        return self.staged.setdefault(name, f"{folder.scratch}/staged/{name}")

    def add(self, other: "Commit") -> None:
        self.aside |= other.aside
        self.staged |= other.staged
        self.removed += other.removed

    def make(self, folder: Storage) -> None:
        folder.write_json(names.COMMIT, asdict(self))
        self._carry_out(folder)

    def _carry_out(self, folder: Storage) -> None:
        if self.aside:
            for name, new_name in self.aside.items():
                folder.move(name, new_name)
            # From here on these names may be those of new files, which must stay.
            folder.write_json(names.COMMIT, asdict(self) | {"aside": {}})
        for name in self.removed:
            if name not in self.staged:
                folder.remove(name)
        for name, waiting in self.staged.items():
            folder.move(waiting, name)
        folder.remove(names.COMMIT)


def finish_commit(folder: Storage) -> None:
    """That of a run that was stopped. Without its list, checksums show what is left to redo."""
    try:
        commit = Commit(**listed) if (listed := folder.read_json(names.COMMIT)) else None
    except (InputError, TypeError):
        return folder.remove(names.COMMIT)
    if commit:
        paths = (*commit.aside, *commit.aside.values(), *commit.staged, *commit.staged.values())
        if any(".." in path.split("/") for path in (*paths, *commit.removed)):
            return folder.remove(names.COMMIT)  # dxq wrote no such list
        commit._carry_out(folder)
    return None
