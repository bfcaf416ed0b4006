"""The refusal for a step that Firedrake can run but cannot tape, with what to write instead."""

from __future__ import annotations

from itertools import dropwhile
from numbers import Integral
from traceback import walk_tb
from types import FrameType

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks as stock
from firedrake.assemble import AbstractFormAssembler
from firedrake.bcs import EquationBC
from firedrake.projection import ProjectorBase
from firedrake.slope_limiter.limiter import Limiter
from pyadjoint import Block

from hdsa_tape.derivatives.tape.lost_values import AT_POINTS
from hdsa_tape.derivatives.tape.recording import site_of
from hdsa_tape.errors import TapeError
from hdsa_tape.upstream import is_upstream

_FROM_FORMS = (
    "Solve from the forms: solve(a == L, u, bcs), where L may be an assembled Cofunction, or a "
    "LinearVariationalSolver with constant_jacobian=True."
)
_BY_OWNER: dict[type, tuple[str, str]] = {
    Limiter: (
        "a slope limiter",
        "Bound the field by u.interpolate(max_value(low, min_value(u, high))), or stabilise the "
        "form.",
    ),
    ProjectorBase: ("a Projector", "Write target.project(expression)."),
    fd.PointEvaluator: ("a PointEvaluator", AT_POINTS),
    fd.LinearSolver: ("a LinearSolver", _FROM_FORMS),
    stock.SolveLinearSystemBlock: ("solve(A, x, b) with an assembled matrix", _FROM_FORMS),
    AbstractFormAssembler: ("an assembler object", "Write assemble(form, tensor=...)."),
}
_IN_GENERAL = (
    "Write it with solve, assemble, interpolate, project and assign. If it depends on neither z "
    "nor θ, put it under stop_annotating()."
)


def may_come_from_taping(error: Exception) -> bool:
    """Whether Firedrake raised an error, rather than the system or a signal's handler inside it."""
    if isinstance(error, OSError | MemoryError):
        return False
    module = type(error).__module__
    is_known = module in ("builtins", "petsc4py.PETSc") or is_upstream(module)
    return is_known and bool(_upstream_frames(error))


def _upstream_frames(error: BaseException) -> list[FrameType]:
    """Return the frames of the call into Firedrake that raised an error, if one did."""
    frames = [frame for frame, _ in walk_tb(error.__traceback__)]
    return list(dropwhile(lambda frame: not is_upstream(frame.f_globals.get("__name__")), frames))


def place_of(error: BaseException) -> str | None:
    """Return the user's file and line of that call."""
    frames = _upstream_frames(error)
    return site_of(frames[0]) if frames else None


def refusal(error: Exception) -> TapeError:
    """Return the refusal for an error that the model does not raise when it is not taped."""
    step, remedy = _recognize(error)
    return TapeError(f"at {place_of(error)}: Firedrake cannot tape {step}. {remedy}")


def _recognize(error: Exception) -> tuple[str, str]:
    lacking = error.obj if isinstance(error, AttributeError) else None
    if isinstance(lacking, EquationBC):
        return (
            "an EquationBC",
            "Add its equation to the form, as a boundary integral with a large weight, or use a "
            "DirichletBC whose value is an expression.",
        )
    if isinstance(lacking, Integral) and getattr(error, "name", None) == "flat":
        step = f"the assignment of the whole number {lacking} to a Constant"
        return step, f"Write {float(lacking)}."
    for frame in _upstream_frames(error):
        if (known := _known_call(frame.f_locals)) is not None:
            return known
    text = " ".join(str(error).split()).rstrip(".")
    return f"this step ({type(error).__name__}: {text})", _IN_GENERAL


def _known_call(names: dict[str, object]) -> tuple[str, str] | None:
    """Recognise a call by its local variables. Those of a wrapper include what it wraps."""
    owner = names.get("self")
    for kind, known in _BY_OWNER.items():
        if isinstance(owner, kind):
            return known
    if isinstance(owner, fd.NonlinearVariationalSolver) and names.get("bounds") is not None:
        return (
            "a solve with bounds=",
            "Add a penalty to the form, such as -1e4 * max_value(low - u, 0)**2 * v * dx.",
        )
    if isinstance(owner, fd.Cofunction) and names.keys() & {"__iadd__", "__isub__", "__imul__"}:
        return "+=, -= or *= on a Cofunction", "Write load.assign(load + other), and the like."
    if isinstance(owner, fd.Function) and "copy" in names:
        return "a copy that shares its values", "Write copy(deepcopy=True)."
    if isinstance(owner, stock.AssembleBlock) and isinstance(names["form"], ufl.classes.Expr):
        return (
            "assemble of an expression, such as a difference of Functions",
            "Write Function(V).assign(a - b), or put a - b into the form itself.",
        )
    if isinstance(owner, Block) and any(map(_holds_matrix, names.values())):
        return (
            "a product or a solve with an assembled matrix",
            "Use its form: assemble(action(a, u)), or solve(a == L, u, bcs).",
        )
    return None


def _holds_matrix(value: object) -> bool:
    if isinstance(value, (ufl.Action, ufl.Adjoint, ufl.FormSum)):
        return any(map(_holds_matrix, value.ufl_operands))
    return isinstance(value, ufl.Matrix)
