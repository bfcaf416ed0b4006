"""What a block's UFL and boundary conditions hold, whether or not it recorded that."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils import blocks as stock
from pyadjoint import AdjFloat, Block, no_annotations
from ufl.domain import extract_domains

from hdsa_tape.aliases import Field, Mesh, Ufl, Value
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, to_arrays
from hdsa_tape.derivatives.equations.slots import opened, terminals
from hdsa_tape.derivatives.tape.objects import from_arrays
from hdsa_tape.derivatives.tape.overwrite import OverwriteBlock
from hdsa_tape.derivatives.tape.watch import WatchBlock
from hdsa_tape.linalg.space import Array


def expressions(block: Block) -> list[Ufl]:
    """Return the UFL of an assembly, a solve or a watch."""
    if isinstance(block, WatchBlock):
        return [block.state]
    if isinstance(block, stock.AssembleBlock):
        return [block.form]
    if not isinstance(block, stock.GenericSolveBlock):
        return []
    return [form for form in (block.lhs, block.rhs) if isinstance(form, ufl.BaseForm)]


def meshes_in(*forms: Ufl) -> list[Mesh]:
    """Return the meshes of some forms or expressions, and those that they are interpolated on."""
    found: list[Mesh] = []
    for e in opened(*forms):
        if isinstance(e, fd.Interpolate):
            found += [*meshes_in(e.argument_slots()[1]), *e.target_space.mesh()]
        elif isinstance(e, (ufl.Form, ufl.classes.Expr)):
            found += [mesh for domain in extract_domains(e) for mesh in domain]
    return list(dict.fromkeys(found))


def unknown_of(block: Block) -> fd.Function | None:
    """Return what a block solves for, if it is a solve."""
    return block.func if isinstance(block, stock.GenericSolveBlock) else None


def is_floating(value: Value) -> bool:
    """Whether the tape takes a Function for a new variable at each use, as it does a part."""
    return isinstance(value, FUNCTIONS) and value.block_class is not None


def whole_of(value: Value) -> Value:
    """Return the mixed Function that a part belongs to, and anything else as it is."""
    while is_floating(value):
        value = value._ad_args[0]
    return value


def is_homogenized(condition: fd.DirichletBC) -> bool:
    given = condition._original_arg
    was_zero = isinstance(given, (int, float, ufl.classes.Zero)) and given == 0
    return isinstance(condition._function_arg, ufl.classes.Zero) and not was_zero


def as_data(given: Value) -> Value:
    """Return a Dirichlet value as UFL, but for a taped number, which UFL would forget."""
    if isinstance(given, AdjFloat):
        return given
    return (
        ufl.as_tensor(given) if isinstance(given, (tuple, list, np.ndarray)) else ufl.as_ufl(given)
    )


def present_data(condition: fd.DirichletBC) -> Value:
    """Return the value that a condition imposes now."""
    return as_data(0 if is_homogenized(condition) else condition._original_arg)


def data_terminals(data: Value) -> list[Value]:
    """Return the Functions, Constants or the taped number in a Dirichlet value."""
    return [data] if isinstance(data, AdjFloat) else terminals(data)


def conditions_of(block: Block) -> list[fd.DirichletBC]:
    """Return the Dirichlet conditions that a block imposes."""
    imposes = isinstance(block, (stock.GenericSolveBlock, OverwriteBlock))
    return [c for c in block.bcs if isinstance(c, fd.DirichletBC)] if imposes else []


def applied_to(function: Field) -> list[fd.DirichletBC]:
    """Return the conditions that `apply` has put on a Function. It makes this list on demand."""
    return vars(function).get("bcs", [])


def keeps_old_values(block: Block) -> bool:
    """Whether an interpolation may leave some of its target as it was."""
    if not (isinstance(block, stock.AssembleBlock) and isinstance(block.form, fd.Interpolate)):
        return False
    options = block.form.options
    missing = options.allow_missing_dofs and options.default_missing_val is None
    return options.access is not fd.INC and (options.subset is not None or missing)


@no_annotations
def imposed(condition: fd.DirichletBC, like: Field) -> tuple[list[Array], list[Array]]:
    """Return where a condition overwrites the arrays of a Function, and with what."""
    probe = from_arrays(like, [np.full(len(x), np.nan) for x in to_arrays(like, copy=False)])
    condition.apply(probe)
    values = to_arrays(probe)
    return [~np.isnan(x) for x in values], values
