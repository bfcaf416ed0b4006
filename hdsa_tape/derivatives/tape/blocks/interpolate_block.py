"""Interpolation and its adjoint, one subspace of the target at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import firedrake as fd
import ufl

from hdsa_tape.aliases import FunctionSpace, Options, Ufl
from hdsa_tape.derivatives.equations.arrays import is_real
from hdsa_tape.derivatives.equations.interpolation import (
    Interpolation,
    InterpolationTemplate,
    expression_key,
)
from hdsa_tape.derivatives.equations.linear import Combination, transposed
from hdsa_tape.derivatives.equations.slots import components, shaped, terminals
from hdsa_tape.derivatives.graph.point import Recipe
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape.blocks.scope import Scope
from hdsa_tape.errors import UnsupportedError


def _by_subspace(expression: Ufl, target: FunctionSpace) -> Iterator[tuple[Ufl, FunctionSpace]]:
    if len(target) == 1:
        yield expression, target
        return
    entries = components(expression)
    for space in target:
        yield shaped(entries[: space.value_size], space.value_shape), space
        entries = entries[space.value_size :]


def _template(
    scope: Scope, expression: Ufl, space: FunctionSpace, options: Options
) -> InterpolationTemplate:
    layouts = scope.reader.layouts
    layout = layouts.field(space)
    return scope.reader.shared(
        (expression_key(expression), layout, tuple(options.items())),
        lambda: InterpolationTemplate(expression, layout, layouts, options),
    )


def forward(
    scope: Scope, expression: Ufl, target: FunctionSpace, options: Options
) -> list[Variable]:
    pieces = (
        _into(scope, part, space, options) for part, space in _by_subspace(expression, target)
    )
    return [y for piece in pieces for y in piece]


def _into(
    scope: Scope, expression: Ufl, space: FunctionSpace, options: Options
) -> Sequence[Variable]:
    if is_real(space):
        # The expression is the same everywhere, so it equals its mean.
        dx = fd.dx(domain=space.mesh(), degree=0)
        volume = fd.assemble(1 * dx)
        return [y for entry in components(expression) for y in scope.assemble(entry / volume * dx)]
    template = _template(scope, expression, space, options)
    inputs = scope.bind(terminals(expression))
    node = Interpolation(template, inputs)
    filled = options["default_missing_val"]
    if isinstance(expression, fd.Function) and len(inputs) == 1 and not filled:
        matrix = template.first(0)
        if matrix is not None:
            recipe = matrix.recipe(inputs, inputs[0].layout)
            node = Combination(template.target, [(recipe, inputs[0])])  # type: ignore[assignment]
            node.label = Interpolation.label
    elif not space.finat_element.has_pointwise_dual_basis and node.curvature:
        # Moments are sums over points, so go through the values at those points.
        points = space.quadrature_space()
        values = scope.stand_in(points, _into(scope, expression, points, options))
        return _into(scope, values, space, options)
    return scope.reader.add(node)


def adjoint(
    scope: Scope,
    expression: Ufl,
    argument: fd.Argument,
    target: FunctionSpace,
    weights: Sequence[Variable],
    options: Options,
) -> list[Variable]:
    """Return Iᵀw, where I interpolates an expression that is linear in `argument`."""
    reader, space = scope.reader, argument.function_space()
    if sources_of(scope.bind(terminals(expression))):
        raise UnsupportedError("an adjoint interpolation whose coefficients vary")
    sources = [Variable(layout) for layout in reader.layouts.of_space(space)]
    linear = ufl.replace(expression, {argument: scope.stand_in(space, sources)})
    parts: dict[Variable, list[tuple[Recipe, Variable]]] = {source: [] for source in sources}
    for (part, subspace), weight in zip(_by_subspace(linear, target), weights, strict=True):
        template = _template(scope, part, subspace, {**options, "access": None})
        inputs = scope.bind(terminals(part))
        for position, x in enumerate(inputs):
            if x in parts and (matrix := template.first(position)):
                parts[x].append((transposed(matrix.recipe(inputs, x.layout)), weight))
    return [y for x in sources for y in reader.add(Combination(x.layout, parts[x]))]
