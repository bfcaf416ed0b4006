"""Read the examples of the manual's pages, and run them as a reader who pastes them would.

A page's Python blocks all run, in order, in one namespace that starts empty. A `text` block is
output, which the examples above it must have printed (… is anything). A comment on the line before
a fence asks for more: `file: NAME` adds the block to that file, and `run` runs a shell block's
hdsa-tape commands. A listing that is none of these has a fence with no language.
"""

import contextlib
import io
import re
import shlex
import textwrap
from pathlib import Path
from typing import NamedTuple

from support.processes import main

CHECKOUT = Path(__file__).resolve().parents[2]
PAGES = [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/*.md"))]
_FENCE = re.compile(r"^(?: *<!-- ([^\n]*?) -->\n)? *```(\w*)\n(.*?)^ *```$", re.M | re.DOTALL)
_LANGUAGES = ("python", "text", "sh", "csv", "toml", "json", "")


class Example(NamedTuple):
    directive: str
    language: str
    code: str
    line: int


def examples(page):
    """Return the blocks of a page that there is something to do with."""
    text = page.read_text(encoding="utf-8")
    found = []
    for match in _FENCE.finditer(text):
        directive, language, code = match.groups("")
        line = text.count("\n", 0, match.start(3))
        # A block marked `py` would look like an example, and never run.
        assert language in _LANGUAGES, f"{page.name}:{line} has the unknown language {language!r}"
        if language == "text" and not directive:
            directive = "output"
        if directive or language == "python":
            found.append(Example(directive, language, textwrap.dedent(code), line))
    return found


def follow(page):
    """Do what a page says in the working directory, which is empty. Return its variables."""
    namespace = {"__name__": "__main__"}
    printed = io.StringIO()
    for directive, language, code, line in examples(page):
        place = f"{page.name}:{line}"
        if directive.startswith("file: "):
            with open(directive.removeprefix("file: "), "a", encoding="utf-8") as file:
                file.write(code)
        elif directive == "run":
            for command in code.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(command, comments=True)
                assert Path(program).name == "hdsa-tape", f"{place} cannot run {command}"
                printed.write(main(*arguments).stdout)
        elif directive == "output":
            pattern = ".*?".join(map(re.escape, code.split("…")))
            output = printed.getvalue()
            assert re.search(pattern, output, re.DOTALL), f"{place} is not in:\n{output}"
        else:
            assert not directive, f"{place} has the unknown directive {directive!r}"
        if language == "python":
            # The empty lines make a traceback point at the right line of the page.
            with contextlib.redirect_stdout(printed):
                exec(compile("\n" * line + code, str(page), "exec"), namespace)
    return namespace
