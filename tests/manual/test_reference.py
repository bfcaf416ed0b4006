"""The reference is as the code has it, and --help describes every flag."""

import re

import hdsa_tape
from hdsa_tape.cli import COMMANDS, make_parser
from support.folders import CHECKOUT
from support.reference_script import reference


def test_the_reference_is_not_stale():
    page = reference.PAGE.read_text("utf-8")
    assert page == reference.completed(page), "run .venv/bin/python scripts/reference.py"


def test_the_page_and_the_site_have_every_public_name():
    page = reference.PAGE.read_text("utf-8")
    assert set(re.findall(r"^- \[`(\w+)", page, re.MULTILINE)) >= set(hdsa_tape.__all__)
    site = reference.on_page_markdown(page)
    assert set(re.findall(r"^::: hdsa_tape\.(\w+)$", site, re.MULTILINE)) == set(hdsa_tape.__all__)
    assert "::: hdsa_tape.analysis.fit.Fit\n" in site


def test_every_command_is_on_its_page_and_every_flag_has_help():
    page = (CHECKOUT / "docs" / "cli.md").read_text("utf-8")
    assert not [name for name in COMMANDS if not re.search(rf"`{name}[` ]", page)]
    (commands,) = make_parser()._subparsers._group_actions
    for parser in commands.choices.values():
        assert not [action.dest for action in parser._actions if not action.help]
