"""What a problem keeps that is not for its user: its readings of the tape, and its origin."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import firedrake as fd
from pyadjoint import no_annotations

from hdsa_tape.aliases import Record
from hdsa_tape.derivatives.engines import choice
from hdsa_tape.derivatives.engines.engine import Engine
from hdsa_tape.derivatives.engines.experiments import SummedEngine
from hdsa_tape.derivatives.graph.compilation import generating
from hdsa_tape.derivatives.tape.program import Program
from hdsa_tape.derivatives.tapeless.model import ArrayModel
from hdsa_tape.objective.protocol import Model
from hdsa_tape.observations.sensors import Sensors
from hdsa_tape.ranks import on_each
from hdsa_tape.upstream import guarded, note_versions


@dataclass
class _Kept:
    key: object
    named: object  # what the ids in the key stand for
    program: Program
    engines: dict[str, Engine] = field(default_factory=dict)


class Internals:
    """The problem's own program and one variant of it, each with its engines so far.

    Attributes
    ----------
    origin
        What `build` takes to make the problem again; empty if a script made it.
    experiments, members
        The Ensemble over which J is summed, and the communicator between its members; or None.
    inversion
        The latest that `invert` made, or None.
    tapeless
        The model of `from_arrays`, or None.
    sensors
        Those that the model uses.
    texts
        By ("control", "parameter", "quantity" or "time", name), the user's `label` and `unit`.
    """

    def __init__(self, experiments: fd.Ensemble | None) -> None:
        self.experiments = experiments
        self.members = experiments and experiments.ensemble_comm
        self.origin: Record = {}
        self.inversion: Any = None
        self.tapeless: ArrayModel | None = None
        self.sensors: list[Sensors] = []
        self.texts: dict[tuple[str, str], dict[str, str]] = {}
        self._kept: dict[bool, _Kept] = {}

    def described(self, kind: str, name: str, suffix: str = "") -> Record:
        """Return the `name`, `label` and `unit` of an input, or of the piece with this suffix."""
        own = self.texts.get((kind, name), {})
        label = own.get("label") and own["label"] + suffix
        return {"name": name + suffix, "label": label or None, "unit": own.get("unit") or None}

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
        if kept is None or kept.key != key or not kept.program.fixed.are_current():
            self._kept.pop(own, None)
            note_versions()
            with guarded(), generating():
                kept = self._kept[own] = _Kept(key, named, read())
        return kept.program

    @no_annotations
    def model(self, read: Callable[[], Program], engine: str) -> Model:
        """Return an engine of the program that `read` gives, summed over any experiments."""
        local = on_each(self.members, partial(self._engine, read, engine))
        if self.experiments is None:
            return local
        return SummedEngine(local, self.experiments)

    def _engine(self, read: Callable[[], Program], engine: str) -> Engine:
        program = read()
        engines = next(kept.engines for kept in self._kept.values() if kept.program is program)
        name = choice.resolve(program, engine)
        if name not in engines:
            engines[name] = choice.start(program, name)
        engines[name].current()
        return engines[name]
