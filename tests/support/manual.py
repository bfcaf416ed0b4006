"""Read the examples of the manual's pages, and run them as a reader would.

A page's Python blocks run in order in one namespace. A comment on the line before a fence changes
that: `file: NAME` also adds the block to that file, `run` runs a shell block's hdsa-tape commands,
`output` marks what the examples must have printed (… is anything), and `not run` skips a block.
"""

import contextlib
import io
import re
import shlex
from pathlib import Path
from typing import NamedTuple

from support.processes import main

CHECKOUT = Path(__file__).resolve().parents[2]
PAGES = [*CHECKOUT.glob("README.md"), *sorted(CHECKOUT.glob("docs/*.md"))]
_FENCE = re.compile(r"^(?:<!-- ([^\n]*?) -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


class Example(NamedTuple):
    directive: str
    language: str
    code: str
    line: int


def examples(page):
    """Return the blocks of a page that there is something to do with."""
    text = page.read_text(encoding="utf-8")
    found = [
        Example(*match.groups(""), text.count("\n", 0, match.start(3)))
        for match in _FENCE.finditer(text)
    ]
    return [
        e for e in found if e.directive != "not run" and (e.directive or e.language == "python")
    ]


def follow(page, namespace):
    """Do what a page says, in the working directory."""
    printed, written = io.StringIO(), set()
    for directive, language, code, line in examples(page):
        if directive.startswith("file: "):
            name = directive.removeprefix("file: ")
            with open(name, "a" if name in written else "w", encoding="utf-8") as file:
                file.write(code)
            written.add(name)
        elif directive == "run":
            for command in code.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(command, comments=True)
                assert Path(program).name == "hdsa-tape", f"{page.name} cannot run {command}"
                printed.write(main(*arguments).stdout)
        elif directive == "output":
            pattern = ".*?".join(map(re.escape, code.split("…")))
            assert re.search(pattern, printed.getvalue(), re.DOTALL), (
                f"{page.name}:{line}\n{printed.getvalue()}"
            )
        else:
            assert not directive, f"{page.name}:{line} has the unknown directive {directive!r}"
        if language == "python":
            # The empty lines make a traceback point at the right line of the page.
            with contextlib.redirect_stdout(printed):
                exec(compile("\n" * line + code, str(page), "exec"), namespace)
