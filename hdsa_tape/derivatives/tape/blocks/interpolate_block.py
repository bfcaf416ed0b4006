"""Interpolation and its adjoint, one subspace of the target at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.interpolation import InterpolateOptions
from numpy.typing import NDArray
from ufl.domain import extract_domains

from hdsa_tape.aliases import FunctionSpace, Mesh, Options, Ufl
from hdsa_tape.derivatives.equations.arrays import fill, is_real, to_arrays
from hdsa_tape.derivatives.equations.expressions import jumps_between_cells
from hdsa_tape.derivatives.equations.interpolation import (
    Interpolation,
    InterpolationTemplate,
    expression_key,
)
from hdsa_tape.derivatives.equations.linear import Combination, transposed
from hdsa_tape.derivatives.equations.slots import components, shaped, terminals
from hdsa_tape.derivatives.graph.node import Node
from hdsa_tape.derivatives.graph.point import MatrixRecipe
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape.blocks.scope import Scope
from hdsa_tape.errors import UnsupportedError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.operators import Map, Sparse, Transposed

_EVERYWHERE = vars(InterpolateOptions())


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
    inputs = scope.bind(terminals(expression))
    source = _mesh_of(expression, space)
    mesh = space.mesh()
    plain = isinstance(expression, fd.Function)
    if (
        sources_of(inputs)
        and source is not mesh
        and source.topological_dimension == 0
        and not plain
    ):
        # Between a cloud of points and its input ordering, Firedrake's matrix only permutes.
        on_source = fd.FunctionSpace(source, space.ufl_element())
        return _through(scope, expression, on_source, space, options)
    if sources_of(inputs) and _cells_disagree(expression, source, space, options):
        return _by_cell(scope, expression, space, options)
    template = _template(scope, expression, space, options)
    node: Node = Interpolation(template, inputs)
    if plain and len(inputs) == 1 and inputs[0].sources and not options["default_missing_val"]:
        if (matrix := template.first(0)) is not None:
            recipe = matrix.recipe(inputs, inputs[0].layout)
            node = Combination(template.target, [(recipe, inputs[0])])
            node.label = Interpolation.label
    elif node.curvature and not _holds_point_values(space):
        # Moments and mapped values are sums over points, so go through the values at those.
        return _through(scope, expression, _point_values(space), space, options)
    return scope.reader.add(node)


def _holds_point_values(space: FunctionSpace) -> bool:
    unmapped = space.ufl_element().mapping() in ("identity", "symmetries")
    return unmapped and space.finat_element.has_pointwise_dual_basis


def _point_values(space: FunctionSpace) -> FunctionSpace:
    """Return a space for the values at the points that another's nodes are made from."""
    element = space.ufl_element()
    if element.family().endswith(" L2") and space.finat_element.has_pointwise_dual_basis:
        unmapped = element.reconstruct(family=element.family().removesuffix(" L2"))
        return fd.FunctionSpace(space.mesh(), unmapped)
    if space.finat_element.has_pointwise_dual_basis:
        raise UnsupportedError(f"a nonlinear interpolation into {element.family()}")
    return space.quadrature_space()


def _through(
    scope: Scope, expression: Ufl, between: FunctionSpace, space: FunctionSpace, options: Options
) -> Sequence[Variable]:
    first = options if between.mesh() is space.mesh() else _EVERYWHERE
    values = scope.stand_in(between, _into(scope, expression, between, {**first, "access": None}))
    return _into(scope, values, space, options)


def _mesh_of(expression: Ufl, space: FunctionSpace) -> Mesh:
    fields = (t for t in terminals(expression) if isinstance(t, fd.Function))
    meshes = [f.function_space().mesh() for f in fields if not is_real(f.function_space())]
    return (meshes or extract_domains(expression) or [space.mesh()])[0].unique()


def _cells_disagree(expression: Ufl, source: Mesh, space: FunctionSpace, options: Options) -> bool:
    """Whether the cells around a node of the target can give it different values.

    The interpolation then keeps one of them, or adds them, while Firedrake's matrix mixes them.
    """
    mesh = space.mesh()
    if space.finat_element.is_dg():
        return False
    if source.submesh_ancestors[-1] is not mesh.submesh_ancestors[-1]:
        return False  # each node is located in one cell of the other mesh
    return options["access"] is fd.INC or jumps_between_cells(expression, source)


def _by_cell(
    scope: Scope, expression: Ufl, space: FunctionSpace, options: Options
) -> Sequence[Variable]:
    """Interpolate on each cell apart, and then take for each node the cells that Firedrake does."""
    reader = scope.reader
    target = scope.reader.layouts.field(space)
    broken = reader.layouts.field(target.space.broken_space())
    (values,) = _into(scope, expression, broken.space, {**options, "access": None})

    def selection() -> Map:
        matrix = fd.assemble(fd.interpolate(fd.TrialFunction(target.space), broken.space)).petscmat
        copies = Sparse.from_csr(broken, target, matrix.getValuesCSR())
        taken: NDArray[np.bool_] = np.ones(broken.local_size, dtype=bool)
        if options["access"] is not fd.INC:
            numbers = np.arange(broken.local_size, dtype=float) + broken.offset + 1
            numbered = fill(fd.Function(broken.space), [numbers])
            kept = fd.assemble(fd.interpolate(numbered, target.space, subset=options["subset"]))
            taken = np.abs(copies(to_arrays(kept)[0][:, None])[:, 0] - numbers) < 0.25
        weights = np.repeat(taken, np.diff(copies.pattern.start))
        return Transposed(copies.with_values(np.rint(copies.value) * weights))

    matrix = reader.shared((target, options["access"], options["subset"]), selection)
    node = Combination(target, [(matrix, values)])
    node.label = Interpolation.label
    return reader.add(node)


def written(expression: Ufl, target: FunctionSpace, options: Options) -> list[Array]:
    """Return 1 where an interpolation on a subset, or with missing nodes, writes its target."""
    masks = []
    for part, space in _by_subspace(expression, target):
        zero = fd.Function(fd.FunctionSpace(_mesh_of(part, space), "DG", 0))
        probe = fd.Function(space.collapse())
        probe.dat.data_wo[...] = 1.0
        probe.interpolate(shaped([zero] * space.value_size, space.value_shape), **options)
        masks.append(1.0 - to_arrays(probe)[0])
    return masks


def adjoint(
    scope: Scope,
    expression: Ufl,
    argument: fd.Argument,
    target: FunctionSpace,
    weights: Sequence[Variable],
    options: Options,
) -> list[Variable]:
    """Return Iᵀw, where I interpolates an expression that is linear in `argument`."""
    reader = scope.reader
    space = argument.function_space()
    if sources_of(scope.bind(terminals(expression))):
        raise UnsupportedError("an adjoint interpolation whose coefficients vary")
    sources = [Variable(layout) for layout in reader.layouts.of_space(space)]
    linear = ufl.replace(expression, {argument: scope.stand_in(space, sources)})
    parts: dict[Variable, list[tuple[MatrixRecipe, Variable]]] = {source: [] for source in sources}
    for (part, subspace), weight in zip(_by_subspace(linear, target), weights, strict=True):
        template = _template(scope, part, subspace, {**options, "access": None})
        inputs = scope.bind(terminals(part))
        for position, x in enumerate(inputs):
            if x in parts and (matrix := template.first(position)):
                parts[x].append((transposed(matrix.recipe(inputs, x.layout)), weight))
    return [y for x in sources for y in reader.add(Combination(x.layout, parts[x]))]
