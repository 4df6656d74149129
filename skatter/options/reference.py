"""Write the manual's option tables from the declarations: `python -m skatter.options.reference PAGE`."""

import re
import sys
from pathlib import Path

from skatter.options.declaration import Group, Option, declared
from skatter.options.importing import ImportOptions
from skatter.options.meta import MetaOptions
from skatter.options.scan import ScanOptions

COMMANDS: dict[str, type[Group]] = {"import": ImportOptions, "scan": ScanOptions, "meta": MetaOptions}
MARKED = re.compile(r"(<!-- options of (\w+): written by `make reference` -->\n).*?(<!-- end -->)", re.DOTALL)


def _prose(text: str) -> str:
    """Help text as Markdown, with its flags as code."""
    return re.sub(r"--[a-z-]+", r"`\g<0>`", text)


def _row(option: Option) -> str:
    flag = f"--no-{option.flag[2:]}" if option.default is True else option.flag
    usage = " ".join(filter(None, [flag, option.kind.metavar]))
    meaning = f"Do not {option.help[0].lower()}{option.help[1:]}" if option.default is True else option.help
    default = option.shown_default or ""
    if default and not option.default_in_words:
        default = f"`{default}`"
    cells = f"`{usage}`", _prose(meaning), _prose(default)
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def option_table(group: type[Group]) -> str:
    """A command's options in Markdown, under the headings that `--help` has."""
    panels: dict[str, list[str]] = {}
    for option in declared(group):
        panels.setdefault(option.panel, []).append(_row(option))
    lines = ["| Option | Meaning | Default |", "| --- | --- | --- |"]
    for panel, rows in panels.items():
        lines += [f"| **{panel}** | | |", *rows]
    return "\n".join(lines) + "\n"


def updated(page: str) -> str:
    """The page, with a current table between each pair of markers."""
    return MARKED.sub(lambda found: f"{found[1]}\n{option_table(COMMANDS[found[2]])}\n{found[3]}", page)


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(updated(path.read_text("utf-8")), "utf-8")
