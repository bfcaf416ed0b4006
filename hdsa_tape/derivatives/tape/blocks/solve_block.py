"""Variational solves: `solve`, solver objects, and projection."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TypeVar, cast

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils.blocks import NonlinearVariationalSolveBlock, ProjectBlock
from firedrake.assemble import _FORM_CACHE_KEY
from firedrake.solving_utils import set_defaults
from petsctools import flatten_parameters
from pyadjoint import Block

from hdsa_tape.aliases import Options, Ufl
from hdsa_tape.derivatives.equations import inexact_solve
from hdsa_tape.derivatives.equations.arrays import to_arrays
from hdsa_tape.derivatives.equations.forms import form_key
from hdsa_tape.derivatives.equations.inexact_solve import InexactSolve
from hdsa_tape.derivatives.equations.jacobian_inverse import (
    Constraints,
    JacobianInverse,
    orthonormal,
)
from hdsa_tape.derivatives.equations.linear import Combination
from hdsa_tape.derivatives.equations.quadrature import pin_degrees
from hdsa_tape.derivatives.equations.residual import Residual, coefficients_of
from hdsa_tape.derivatives.equations.slots import terminals
from hdsa_tape.derivatives.equations.solve import Solve, System
from hdsa_tape.derivatives.equations.user_solver import UserSettings, command_line
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape.blocks.assemble_block import Assembling
from hdsa_tape.derivatives.tape.blocks.dirichlet_block import Boundary, Place
from hdsa_tape.derivatives.tape.blocks.formulas import weighted_sum
from hdsa_tape.derivatives.tape.blocks.many_numbers import Condensed, has_many_numbers
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.errors import TapeError, UnsupportedError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Stack
from hdsa_tape.linalg.sparse.operators import Diagonal

_KEYWORDS = ("nullspace", "transpose_nullspace", "near_nullspace", "options_prefix", "appctx")
_PROJECTION = {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "bjacobi", "sub_pc_type": "icc"}
# These solvers may carry coefficients to other meshes, which values at quadrature points forbid.
_REDISCRETISING = {"mg", "fas", "python"}

_S = TypeVar("_S", bound=Solve)


class CallbackError(TapeError):
    """A solver has a callback. The message names the solver's unknown."""


def _equation(block: Block) -> tuple[Ufl, Ufl | None, bool]:
    """Return the residual, the solver's Jacobian or None, and whether the solver is linear."""
    lhs = block.lhs
    rhs = block.rhs
    u = block.func
    if isinstance(block, ProjectBlock):
        # A projection assembles its two sides apart, each with its own quadrature.
        lhs = pin_degrees(lhs)
        rhs = pin_degrees(rhs)
    if len(lhs.arguments()) == 2:
        return fd.LinearVariationalProblem.compute_bc_lifting(lhs, u, rhs), lhs, True
    if not isinstance(block, NonlinearVariationalSolveBlock):
        return lhs, block.forward_kwargs.get("J"), False
    linear = isinstance(block._ad_solvers["forward_nlvs"], fd.LinearVariationalSolver)
    return lhs, block.problem_J, linear


def _split(F: Ufl, u: fd.Function) -> tuple[ufl.Form, list[tuple[Ufl | float, Ufl]]]:
    """Part a residual into its integrals and its weighted terms that are assembled already."""
    terms = (
        zip(F.weights(), F.components(), strict=True) if isinstance(F, ufl.FormSum) else [(1, F)]
    )
    integrals = ufl.Form([])
    assembled = []
    for weight, term in terms:
        if isinstance(term, ufl.Form):
            integrals = integrals + (term if weight == 1 else weight * term)
        elif not isinstance(term, ufl.BaseForm) or u in term.coefficients():
            raise UnsupportedError(f"a residual that holds a {type(term).__name__}")
        elif not isinstance(term, ufl.ZeroBaseForm):
            assembled.append((-weight, term))
    return (F if isinstance(F, ufl.Form) else integrals), assembled


def _settings(reader: Reader, block: Block, linear: bool) -> UserSettings:
    given = block.forward_kwargs
    for keyword, value in given.items():
        if keyword.endswith("_callback") and value is not None:
            raise CallbackError(
                f"the solver for {name_of(block.func)} has a {keyword}, whose effects the tape "
                "does not see. Write what it computes into the form, or into earlier steps."
            )
    kind = fd.LinearVariationalSolver if linear else fd.NonlinearVariationalSolver
    chosen = given.get("solver_parameters")
    if isinstance(block, ProjectBlock):
        chosen = _PROJECTION | (reader.notes.keyword("solver_parameters") or {})
    space = block.func.function_space()
    parameters = set_defaults(
        flatten_parameters(chosen or {}),
        (fd.TestFunction(space), fd.TrialFunction(space)),
        ksp_defaults=kind.DEFAULT_KSP_PARAMETERS,
        snes_defaults=kind.DEFAULT_SNES_PARAMETERS,
    )
    parameters |= command_line(given.get("options_prefix"))
    return UserSettings(parameters, {key: given[key] for key in _KEYWORDS if given.get(key)})


def _compiler_options(block: Block) -> Options:
    options = block.forward_kwargs.get("form_compiler_parameters")
    if isinstance(block, NonlinearVariationalSolveBlock) and isinstance(block.lhs, ufl.Form):
        # A problem object's options are not taped, but the assembler cached on its form has them.
        for assembler in block.lhs._cache.get(_FORM_CACHE_KEY, {}).values():
            options = options or assembler._form_compiler_params
    return {key: value for key, value in (options or {}).items() if "quadrature" in key}


def _null_vectors(
    basis: fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None, stack: Stack
) -> Iterator[list[Array]]:
    if isinstance(basis, fd.MixedVectorSpaceBasis):
        for i, part in enumerate(basis):
            for vector in _null_vectors(part, Stack(stack.layouts[i : i + 1])):
                zeros = [np.zeros(layout.local_size) for layout in stack.layouts]
                yield [*zeros[:i], *vector, *zeros[i + 1 :]]
    elif isinstance(basis, fd.VectorSpaceBasis):
        yield from map(to_arrays, basis._vecs)
        if basis._constant:
            yield [np.ones(layout.local_size) for layout in stack.layouts]


def _constraints(boundary: Boundary, settings: UserSettings) -> Constraints:
    stack = Stack(boundary.layouts)
    null, left = (settings.keywords.get(key) for key in ("nullspace", "transpose_nullspace"))
    bases = (
        orthonormal(stack, list(_null_vectors(b, stack))) for b in (null or left, left or null)
    )
    return Constraints(stack, np.flatnonzero(stack.join(boundary.fixed)), *bases)


def _guess(reader: Reader, u: fd.Function) -> Sequence[Variable] | None:
    """Return what the unknown held before the solve, if the tape knows."""
    version = reader.dependency(u) or reader.notes.previous
    if version is not None:
        return reader.value(version)
    layouts = reader.layouts.of(u)
    unknown = [Variable(layout) for layout in layouts]
    found = reader.storage.read(u, unknown, trust=False)
    return None if set(found) & set(unknown) else found


def read(reader: Reader, block: Block) -> Sequence[Variable]:
    u = block.func
    scope = Assembling(reader)
    space = block.func.function_space()
    F, J, linear = reader.shared(
        ("equation", id(block.lhs), id(block.rhs), u), lambda: _equation(block)
    )
    F, assembled = _split(F, u)
    Jp = block.forward_kwargs.get("Jp")
    if not all(form is None or isinstance(form, ufl.Form) for form in (J, Jp)):
        raise UnsupportedError("a Jacobian that is not a form")
    if any(u in terminals(nested) for nested in F.base_form_operators()):
        raise UnsupportedError("an interpolation of the unknown inside its own residual")
    if reader.layouts.of_space(F.arguments()[0].function_space()) != reader.layouts.of(u):
        raise UnsupportedError("a solve whose test and trial spaces differ")
    F, J, Jp = map(scope.unnested, (F, J, Jp))
    has_many = has_many_numbers(scope, F, u)
    if not has_many:
        F, J, Jp = map(scope.flatten, (F, J, Jp))

    settings = _settings(reader, block, linear)
    options = _compiler_options(block)
    one_step = settings.is_one_step
    found = coefficients_of(u, F, J, Jp)
    position = {t: i for i, t in enumerate([*found, u])}
    order = tuple(tuple(position[t] for t in terminals(f)) for f in (F, J, Jp) if f is not None)
    moving = reader.moving(F)
    key = (*map(form_key, (F, J, Jp)), order, one_step, repr(options), *moving)
    forms = (F, u, J, Jp)
    condensed = condensation = None
    if has_many:
        at_points = not moving and _REDISCRETISING.isdisjoint(
            map(str, settings.parameters.values())
        )
        condensed = Condensed(scope, key, found, F.ufl_domains()[0], at_points, u)
        condensation = condensed.condensation
        forms = reader.shared(condensation, lambda: (F, u, J, Jp))  # those that it was made for
    layouts = tuple(reader.layouts.of(u))
    places = tuple(Place.of(condition, space) for condition in block.bcs)
    boundary = reader.shared((layouts, places), lambda: Boundary(reader, block.bcs, space))
    nulls = tuple(id(settings.keywords.get(key)) for key in _KEYWORDS[:2])
    constraints = reader.shared((boundary, nulls), lambda: _constraints(boundary, settings))
    given = scope.bind(found)
    lift = boundary.lift(reader, block.bcs)
    right = [
        pair
        for weight, term in assembled
        for pair in enumerate(weighted_sum(reader, [(weight, scope.assemble(term))]))
    ]
    known = _guess(reader, u)
    guess = known or _unrecorded_guess(reader, block, constraints)

    def make(kind: type[_S]) -> _S:
        lags = kind is InexactSolve
        keywords: Options = {
            "one_step": one_step,
            "options": options,
            "moving": [*moving],
            "lags": lags,
            "condensation": condensation,
        }
        residual = reader.shared(
            (key, lags, condensation), lambda: Residual(*forms, layouts=reader.layouts, **keywords)
        )
        system = reader.shared(
            (residual, constraints, repr(settings.parameters)),
            lambda: System(
                residual, constraints, settings, boundary.conditions, reader.factor_limit
            ),
        )
        stand_ins = condensed.bind(residual.stand_ins) if condensed else []
        coefficients = [*given, *stand_ins, *moving.values()]
        start = guess
        if residual.lags:
            applied = block.forward_kwargs.get("pre_apply_bcs", True)
            coefficients += _with_boundary(reader, boundary, guess, lift) if applied else guess
        elif not constraints.null.shape[1]:
            sources = sources_of([*coefficients, *lift, *(b for _, b in right)])
            start = [_as_hint(reader, x, sources) for x in guess]
        return kind(system, coefficients, right, lift, start, reader.producers.get(guess[0]))

    node = make(Solve)
    if (S := _map_of_solver(reader, node, constraints)) is not None:
        node = make(InexactSolve)
        node.follow(S)
    node.label = f"the solve for {name_of(u)}"
    unnoted = isinstance(block, ProjectBlock) and reader.notes.keywords is None
    node.guessed = unnoted or (known is None and node.lags and not constraints.null.shape[1])
    return reader.add(node)


def _map_of_solver(reader: Reader, node: Solve, on: Constraints) -> JacobianInverse | None:
    fixed = all(x.value is not None for x in node.inverse.variables) and not on.null.shape[1]
    if not (fixed and node.only_preconditions and on.stack.size <= inexact_solve.LARGEST):
        return None

    def measure() -> JacobianInverse | None:
        point = reader.base.scratch()
        point.values.update({x: reader.preview(x) for x in node.inputs})
        return inexact_solve.map_of_solver(node, cast(System, node.kind), point)

    return reader.shared((node.kind, node.inverse.key), measure)


def _unrecorded_guess(reader: Reader, block: Block, on: Constraints) -> list[Variable]:
    """Return zero, plus the component in the null space that the recorded solution kept."""
    solution = reader.checkpoint(block.get_outputs()[0])
    if solution is None or not on.null.shape[1]:
        return [reader.zero(layout) for layout in on.stack.layouts]
    kept = on.stack.split(on.along(on.null, on.stack.join(solution)))
    return [Variable(layout, 0, x) for layout, x in zip(on.stack.layouts, kept, strict=True)]


def _with_boundary(
    reader: Reader, boundary: Boundary, guess: Sequence[Variable], lift: Sequence[Variable]
) -> list[Variable]:
    def masks() -> list[tuple[Diagonal, Diagonal]]:
        pairs = zip(boundary.layouts, boundary.fixed, strict=True)
        return [(Diagonal(layout, 1 - fixed), Diagonal(layout, 1.0)) for layout, fixed in pairs]

    started: list[Variable] = []
    shared = reader.shared((boundary, "masks"), masks)
    for (free, whole), x, g in zip(shared, guess, lift, strict=True):
        started += reader.add(Combination(free.layout, [(free, x), (whole, g)]))
    return started


def _as_hint(reader: Reader, guess: Variable, sources: int) -> Variable:
    """A guess must be known by the time of the solve, so it cannot depend on more than that."""
    if not guess.sources & ~sources:
        return guess
    saved = reader.recorded.get(guess)
    return reader.zero(guess.layout) if saved is None else Variable(guess.layout, 0, saved.copy())
