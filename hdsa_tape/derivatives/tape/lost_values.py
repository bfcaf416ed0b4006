"""Say by which call a value has left the tape, and what to write instead."""

from __future__ import annotations

import math
from contextlib import suppress

import firedrake as fd
import numpy as np
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.aliases import Value
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, is_real, to_arrays
from hdsa_tape.derivatives.tape.escapes import Escape, Escapes, memory_of

_NO_FLOAT = "Keep the number as it is; inside a form, write Constant(x)."
_BY_FIELDS = "Write it with assign or interpolate."
AT_POINTS = "Read points with Sensors, or interpolate onto a VertexOnlyMesh and assemble there."
_INSTEAD = {
    "prolong": "Write fine.interpolate(coarse).",
    "inject": "Write coarse.interpolate(fine).",
    "restrict": "Write coarse = assemble(interpolate(TestFunction(V_coarse), fine)).",
    "par_loop": "Write it with interpolate or assemble; conditional and max_value give branches.",
    "orthogonalize": "Pass nullspace= to the solve, or subtract Constant(assemble(u * dx) / area).",
    "at": AT_POINTS,
    "__call__": AT_POINTS,
}
_IN_NUMPY = {
    "ln": "log",
    "pow": "power",
    "fabs": "abs",
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
}
_NOT_SMOOTH = ("floor", "ceil", "trunc", "isnan", "isinf", "isfinite", "isclose")


class LostValues:
    """The origins of what a watched run's tape took for fixed. Each is a sentence, or None."""

    def __init__(self, escapes: Escapes) -> None:
        self._tape = escapes.tape
        self._escapes = escapes

    def of_value(self, value: Value, position: int) -> str | None:
        """Explain a value that a block reads, which has `position` blocks before it."""
        if not isinstance(value, (*FUNCTIONS, fd.Constant)):
            return self.of_number(float(to_arrays(value)[0][0]), position)
        memory = set(map(id, memory_of(value)))
        writes = [call for call in self._escapes.writes if memory & set(map(id, call.writes))]
        # What a constructor writes, it was given.
        writes = [call for call in writes if call.name not in ("__init__", "__new__")]
        earlier = [call for call in writes if call.position <= position]
        if writes:  # a later one shows in a value that was saved late
            return _written(earlier[-1] if earlier else writes[0])
        if isinstance(value, fd.Constant) or is_real(value.function_space()):
            return self.of_number(math.nan, position)
        reads = [call for call in self._escapes.reads if call.position <= position]
        return _read(reads[-1]) if reads else None

    def of_number(self, value: float, position: int) -> str | None:
        """Explain a plain number: by a call that gives just that, or else by the last that may."""
        reads = [call for call in self._escapes.reads if call.position <= position]
        maths = [call for call in self._escapes.maths if call.position <= position]
        maths = [call for call in maths if call.name not in _NOT_SMOOTH]
        numbers = {x: at for x, at in self._escapes.numbers().items() if at <= position}
        for call in reversed(reads):
            if call.number == value:
                return _read(call)
        for x in reversed(numbers):
            if float(x.output) == value:
                return self._converted(x, numbers[x])
        for call in {call.name: call for call in maths}.values():
            if any(_gives(call, float(x.output), value) for x in numbers):
                return _read(call)
        blocks = self._tape.get_blocks()
        used = {x for b in blocks for x in (*b.get_dependencies(), *self._tape.notes[b].hidden)}
        unused = [x for x in numbers if x not in used]  # so they went elsewhere
        since = numbers[unused[-1]] if unused else 0
        if reads and reads[-1].position >= since:
            return _read(reads[-1])
        if not unused:
            return _read(maths[-1]) if maths else None
        later = [call for call in maths if call.position >= since]
        return _read(later[-1]) if later else self._converted(unused[-1], since)

    def is_taped(self, value: float) -> bool:
        """Whether a number that varies on the tape has this magnitude."""
        return any(abs(float(x.output)) == abs(value) for x in self._escapes.numbers())

    def _converted(self, x: BlockVariable, position: int) -> str:
        what = f"The input {float(x.output):.6g}"
        if position:
            what = f"The number from {self._tape.notes[self._tape.get_blocks()[position - 1]].site}"
        return f"{what} is made a plain one, as by float(). {_NO_FLOAT}"


def _gives(call: Escape, argument: float, value: float) -> bool:
    with suppress(ArithmeticError, ValueError, TypeError):
        return bool(getattr(math, call.name)(argument) == value)
    return False


def _paused(call: Escape) -> str:
    return f"The step at {call.site} is under stop_annotating() or annotate=False. Remove that."


def _written(call: Escape) -> str:
    if call.is_of_memory:
        way = ".dat.vec" if call.name == "vec_context" else f".dat.{call.name}"
        return f"It is written through {way} at {call.site}, which is not taped. {_BY_FIELDS}"
    if call.paused and call.name not in _INSTEAD:
        return _paused(call)
    remedy = _INSTEAD.get(call.name, _BY_FIELDS)
    return f"It is written by {call.name} at {call.site}, which Firedrake does not tape. {remedy}"


def _read(call: Escape) -> str:
    if call.is_of_memory:
        return (
            f"Values are read through .dat.{call.name} at {call.site}, which is not taped. Compute "
            "a field with assign or interpolate, and a number with assemble."
        )
    if call.paused:
        return _paused(call)
    if call.name in ("__float__", "values"):
        return (
            f"A Constant or a Real Function is made a plain number at {call.site}. Use it in the "
            "form itself, or take assemble(c * dx(mesh)) / area."
        )
    if call.name in _INSTEAD or call.package not in ("ufl", "math"):
        name = "A call" if call.name.startswith("_") or call.name == "wrapper" else f"{call.name}()"
        remedy = _INSTEAD.get(call.name, "Compute it with assemble and arithmetic.")
        return f"{name} at {call.site} gives plain numbers, which are not taped. {remedy}"
    name = f"UFL's {call.name}" if call.package == "ufl" else f"math.{call.name}"
    in_numpy = _IN_NUMPY.get(call.name, call.name)
    remedy = f"Write np.{in_numpy}(x), which is taped."
    if not hasattr(np, in_numpy):
        remedy = f"Assign it to a Real Function c, and write assemble({call.name}(c) * dx) / area."
    return f"{name} at {call.site} turns a taped number into a plain one. {remedy}"
