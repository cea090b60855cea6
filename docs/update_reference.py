"""Rewrite the generated part of reference.md from the code: python -m docs.update_reference"""

from collections.abc import Iterator
from pathlib import Path

from dxq.cli.commands import TAKE_A_FOLDER
from dxq.cli.flags import flags_of
from dxq.settings.job import COMMANDS
from dxq.store.flags import FLAGS

PAGE = Path(__file__).with_name("reference.md")
MARK = "<!-- The rest of this page is made by: python -m docs.update_reference -->\n"


def options() -> Iterator[str]:
    commands_by_flag: dict[tuple[str, str], list[str]] = {}
    for command, groups in COMMANDS.items():
        for flag in (flag for group in groups for flag in flags_of(group)):
            if flag.name != "paths" and not (flag.name == "out" and command in TAKE_A_FOLDER):
                spelling = " ".join([*flag.opts, *flag.secondary_opts, flag.metavar or ""]).strip()
                commands_by_flag.setdefault((spelling, flag.help or ""), []).append(command)
    sections: dict[str, list[str]] = {}
    for (spelling, text), commands in commands_by_flag.items():
        heading = ", ".join(f"`{name}`" for name in commands if not name.startswith("backtest"))
        row = f"| `{spelling}` | {text} |".replace(spelling, spelling.replace("|", r"\|"))
        sections.setdefault(heading or f"`{commands[0]}`", []).append(row)
    for heading, rows in sections.items():
        yield from (f"### {heading}", "", "| Option | Meaning |", "|---|---|", *rows, "")


def page() -> str:
    lines = [
        *("", "## Options", "", "A backtest takes the options of the command that it tests.", ""),
        *options(),
        *("## Flags on an answer", "", "| Flag | Meaning |", "|---|---|"),
        *(f"| `{flag}` | {meaning} |" for flag, meaning in FLAGS.items()),
    ]
    return PAGE.read_text().partition(MARK)[0] + MARK + "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
