"""What a problem keeps that is not for its user: its readings of the tape, and its origin."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import cast

import firedrake as fd
from pyadjoint import no_annotations

from hdsa_tape.aliases import Record
from hdsa_tape.derivatives.engines import choice
from hdsa_tape.derivatives.engines.engine import Engine
from hdsa_tape.derivatives.engines.ensemble import SharedEngine
from hdsa_tape.derivatives.graph.compilation import generating
from hdsa_tape.derivatives.tape.program import Program
from hdsa_tape.model import Model
from hdsa_tape.upstream import guarded, note_versions


@dataclass
class _Kept:
    key: object
    held: object  # what the ids in the key stand for
    program: Program
    engines: dict[str, Engine] = field(default_factory=dict)


class Internals:
    """The problem's own program and one variant of it, each with its engines so far.

    Attributes
    ----------
    origin
        What `build` takes to make the problem again; empty if a script made it.
    """

    def __init__(self) -> None:
        self.origin: Record = {}
        self._kept: dict[bool, _Kept] = {}

    @no_annotations
    def program(
        self,
        own: bool,
        budget: float | str | None,
        named: Sequence[tuple[str, object]],
        read: Callable[[], Program],
    ) -> Program:
        """Return the program for these named objects, and `read` it if the tape has changed."""
        key = (budget, [(name, id(value)) for name, value in named])
        kept = self._kept.get(own)
        if kept is None or kept.key != key or not kept.program.is_current():
            self._kept.pop(own, None)
            note_versions()
            with guarded(), generating():
                kept = self._kept[own] = _Kept(key, named, read())
        return kept.program

    @no_annotations
    def model(
        self, read: Callable[[], Program], engine: str, ensemble: fd.Ensemble | None
    ) -> Model:
        """Return an engine of the program that `read` gives, shared by an ensemble if any."""
        program = read()
        engines = next(kept.engines for kept in self._kept.values() if kept.program is program)
        name = choice.resolve(program, engine)
        if name not in engines:
            engines[name] = choice.start(program, name)
        chosen = engines[name]
        chosen.current()
        return cast(Model, chosen if ensemble is None else SharedEngine(chosen, ensemble))
