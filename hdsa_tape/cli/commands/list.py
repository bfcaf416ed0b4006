"""`hdsa-tape list`."""

from __future__ import annotations

import argparse
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hdsa_tape.plugins.recipe import Recipe


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    parser.add_argument("problem", nargs="?", metavar="PROBLEM", help="show this name or file only")


def execute(arguments: argparse.Namespace) -> int:
    """Print each problem, then name the plug-ins that are broken."""
    from hdsa_tape.plugins.registry import find, survey
    from hdsa_tape.ranks import is_root

    recipes, broken = ([find(arguments.problem)], []) if arguments.problem else survey()
    print("\n\n".join(map(_describe, recipes)))
    if is_root():
        for line in broken:
            print(f"hdsa-tape: warning: {line}", file=sys.stderr)
    return 0


def _describe(recipe: Recipe) -> str:
    from hdsa_tape.plugins.options import REQUIRED, spell

    rows = [
        (f"{o.name}={'(required)' if o.default is REQUIRED else spell(o.default)}", o.type_name)
        for o in recipe.options.values()
    ]
    texts = [option.description for option in recipe.options.values()]
    if recipe.takes("data"):
        rows.append(("--data FILE", ""))
        texts.append("Point observations of your own.")
    left, middle = (max((len(row[i]) for row in rows), default=0) for i in (0, 1))
    lines = [
        f"  {setting:{left}}  {kind:{middle}}  {text}".rstrip()
        for (setting, kind), text in zip(rows, texts, strict=True)
    ]
    return "\n".join([f"{recipe.name}: {recipe.summary}".rstrip(": "), *lines])
