"""The equation that a Firedrake solve really satisfies, over stand-ins.

A nonlinear solver finds F(y) = 0. A linear one takes a single step from the values y₀ that the
unknown held, with its boundary data applied: F(y₀) + a(y₀; y − y₀) = 0. That is the same equation
unless the unknown is also a coefficient, or a is integrated by another rule than F.
"""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from hdsa_tape.aliases import Mesh, Options, Terminal, Ufl
from hdsa_tape.derivatives.equations.condensation import Condensation
from hdsa_tape.derivatives.equations.forms import Family, blocks, form_key, tested_rows
from hdsa_tape.derivatives.equations.function_spaces import Layouts
from hdsa_tape.derivatives.equations.moved_mesh import pulled_back
from hdsa_tape.derivatives.equations.quadrature import is_exact, rules
from hdsa_tape.derivatives.equations.slots import Slots, joined, terminals


def coefficients_of(u: fd.Function, *forms: Ufl | None) -> list[Terminal]:
    """Return the Functions and Constants of a solve, other than its unknown."""
    return [t for t in terminals(*(form for form in forms if form is not None)) if t is not u]


class Residual:
    """F = 0 for the unknown u, with the solver's Jacobian J and preconditioner Jp.

    The stand-ins are those of `coefficients_of`, the `stand_ins` of a `condensation`, the
    coordinates of the `moving` meshes, y₀ if `lags`, the unknowns and the multipliers. `options`
    are the form compiler's.
    """

    def __init__(
        self,
        F: Ufl,
        u: fd.Function,
        J: Ufl | None,
        Jp: Ufl | None,
        *,
        one_step: bool,
        options: Options,
        layouts: Layouts,
        moving: Sequence[Mesh],
        lags: bool,
        condensation: Condensation | None = None,
    ) -> None:
        self.space = u.function_space()
        self.as_given = (F, u, J, Jp)
        self.options = options
        self.dimension: int = max(V.mesh().topological_dimension for V in self.space)
        parts = blocks(F, options)
        exact_jacobian = J is None or form_key(J) == form_key(fd.derivative(F, u))
        step = blocks(fd.derivative(F, u) if J is None else J, options) if one_step else {}
        self.lags = lags or one_step and not _is_plain(F, u, J, exact_jacobian, parts, step)

        self.stand_ins: list[Terminal] = []
        if condensation is not None:
            parts = {index: condensation.form(part) for index, part in parts.items()}
            step = {index: condensation.form(part) for index, part in step.items() if self.lags}
            self.stand_ins = condensation.stand_ins(*parts.values(), *step.values())

        slots = Slots(layouts)
        mapping = {t: slots.add(t) for t in (*coefficients_of(u, F, J, Jp), *self.stand_ins)}
        self.moving = {mesh: len(slots.all) + i for i, mesh in enumerate(moving)}
        coordinates = slots.add_coordinates(moving)
        before = slots.add_fields(self.space) if self.lags else []
        first = len(slots.all)
        after = slots.add_fields(self.space)
        self.unknowns = range(first, len(slots.all))
        mapping[u] = joined(before or after, u.ufl_shape)

        rows = {i: ufl.replace(part, mapping) for (i,), part in parts.items()}
        if self.lags:
            for (i, j), part in step.items():
                term = ufl.replace(part, {**mapping, part.arguments()[1]: after[j] - before[j]})
                rows[i] = rows[i] + term if i in rows else term
        rows = {i: pulled_back(row, coordinates) for i, row in rows.items()}
        by_field = [rows.get(i) for i in range(len(self.space))]
        self.family = Family(slots, tested_rows(by_field, slots, self.space))
        self.solver_forms = [
            form and ufl.replace(form, mapping)
            for form in (None if exact_jacobian or one_step else J, Jp)
        ]
        slopes = (self.family.first(i, j) for i in range(len(self.space)) for j in self.unknowns)
        read = self.family.kinks.union(*(slope.used for slope in slopes if slope))
        self.is_linear = read.isdisjoint(self.unknowns)


def _is_plain(
    F: Ufl,
    u: fd.Function,
    J: Ufl | None,
    exact_jacobian: bool,
    parts: dict[tuple[int, ...], Ufl],
    step: dict[tuple[int, ...], Ufl],
) -> bool:
    """Whether one step solves F(y) = 0, wherever it starts."""
    if any(u in part.coefficients() for part in step.values()):
        return False
    if not exact_jacobian and not _is_jacobian(J, F, u):
        return False
    if is_exact(expand_derivatives(J or fd.derivative(F, u))):
        return True
    for (i, _), part in step.items():
        of_residual = rules(parts[(i,)])
        if any(not used <= of_residual[where] for where, used in rules(part).items()):
            return False
    return True


def _is_jacobian(J: Ufl, F: Ufl, u: fd.Function) -> bool:
    """Whether the terms of F that hold u are those of J u, as in a linear problem."""

    def terms(form: Ufl) -> str:
        with_u = [i for i in form.integrals() if u in extract_coefficients(i.integrand())]
        return ufl.Form(with_u).signature()

    return terms(F) == terms(fd.LinearVariationalProblem.compute_bc_lifting(J, u))
