"""Many numbers as controls or parameters: their derivatives, and what those cost."""

from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake import Constant, Function, FunctionSpace, assemble, dx, exp

from hdsa_tape import HDSAError, InverseProblem, linearize
from hdsa_tape.derivatives.equations import directions, subdomains
from hdsa_tape.derivatives.equations.assembler import Assembler
from hdsa_tape.derivatives.equations.interpolation import Interpolant
from hdsa_tape.derivatives.equations.solve import Solve
from hdsa_tape.derivatives.equations.superposition import Superposition
from hdsa_tape.problem.inverse_problem import model_of, program_of
from support.fresh_runs import assert_matches_fresh_runs, problem_of, tape
from support.many_numbers import COUNT, LOSSES, ZONED, flow, masks, misfit, numbers, strips, total
from support.spies import calls_of

QUICK = {"a residual for each number"}


def cells(count):
    """Return DG0 on the unit interval, and a mask for each of its cells."""
    space = FunctionSpace(fd.UnitIntervalMesh(count), "DG", 0)
    return space, [Function(space, val=row) for row in np.eye(count)]


@pytest.mark.slow
@pytest.mark.parametrize("name", ZONED)
def test_derivatives_match_fresh_runs(name):
    assert_matches_fresh_runs(ZONED[name])


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("interpolated", COUNT),
        ("conditionals_in_a_form", COUNT),
        ("subdomains", COUNT),
        ("a_law_with_many_coefficients", 10),
    ],
)
@pytest.mark.slow
def test_more_numbers_need_no_more_kernels(monkeypatch, name, count):
    made = [calls_of(monkeypatch, kind, "__init__") for kind in (Assembler, Interpolant)]
    problem_of(partial(ZONED[name], count=count))
    few = sum(map(len, made))
    problem_of(partial(ZONED[name], count=count + 2))
    assert 0 < sum(map(len, made)) - few <= few


def test_a_vector_constant_matches_its_closed_form():
    """M = Σ (exp zₖ − 2)² / K, whose Gauss–Newton Hessian keeps the exponential's slope alone."""
    _, zones = cells(8)

    def model(z, _):
        return assemble((exp(fd.dot(z, fd.as_vector(zones))) - 2) ** 2 * dx), None

    z = np.linspace(-0.5, 0.4, 8)
    engine = model_of(InverseProblem.from_function(model, Constant(z)))
    point = engine.at(engine.current())
    e = np.exp(z)
    np.testing.assert_allclose(point.gradient, 2 * (e - 2) * e / 8, rtol=1e-12)
    for at, diagonal in ((point, 4 * e * (e - 1)), (point.gauss_newton(), 2 * e**2)):
        np.testing.assert_allclose(at.misfit_hessian(np.eye(8)), np.diag(diagonal) / 8, atol=1e-14)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in LOSSES]
)
def test_gauss_newton_is_that_of_the_form_as_it_was_written(name):
    """UFL gives it along the line z₀ + s v, with the state and each residual linearised in s."""
    mesh = strips(COUNT)
    space = FunctionSpace(mesh, "DG", 0)
    shapes = masks(space, COUNT)
    start = np.linspace(0.1, 0.6, COUNT)
    v = np.cos(np.arange(COUNT))
    s = Function(FunctionSpace(mesh, "R", 0))

    def slope(e):
        return ufl.algorithms.expand_derivatives(ufl.derivative(e, s, ufl.as_ufl(1.0)))

    def linear(e):
        at_start = {s: Constant(0.0)}
        return ufl.replace(e, at_start) + s * ufl.replace(slope(e), at_start)

    def model(z, _):
        u = Function(space).interpolate(exp(z[0] * z[1]))
        return assemble(LOSSES[name](u, z, shapes, lambda r: r**2)), None

    z = [float(z0) + float(step) * s for z0, step in zip(start, v, strict=True)]
    loss = LOSSES[name](linear(exp(z[0] * z[1])), z, shapes, lambda r: linear(r) ** 2)
    engine = model_of(InverseProblem.from_function(model, [Constant(z0) for z0 in start]))
    found = engine.at(engine.current()).gauss_newton().misfit_hessian(v[:, None])
    assert v @ found[:, 0] == pytest.approx(assemble(slope(slope(loss))), rel=1e-11)


@pytest.mark.slow
def test_a_shape_may_be_undefined_where_it_is_not_read():
    space, zones = cells(COUNT)
    thickness = Function(space, val=np.arange(COUNT, dtype=float))

    def model(z, _):
        ratio = total(z, [zone / thickness for zone in zones])
        return assemble((fd.conditional(thickness > 0, ratio, 0) - 2) ** 2 * dx), None

    problem = InverseProblem.from_function(model, [Constant(1.0) for _ in zones])
    slopes = [0, *(2 * (1 / h - 2) / h / COUNT for h in range(1, COUNT))]
    np.testing.assert_allclose(linearize(problem).gradient, slopes, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("kept_by", ["subdomain", "condition"])
def test_a_shape_that_holds_a_number_may_be_undefined_too(kept_by):
    """M = ½ (Σ √(3 − kᵢ))², from the half of the interval where the thickness is 3 and not 0."""
    space, _ = cells(2)
    right = fd.conditional(fd.SpatialCoordinate(space.mesh())[0] > 0.5, 1, 0)
    mesh = fd.RelabeledMesh(space.mesh(), [Function(space).interpolate(right)], [1])
    thickness = Function(FunctionSpace(mesh, "DG", 0))
    thickness.interpolate(fd.conditional(fd.SpatialCoordinate(mesh)[0] > 0.5, 3, 0))

    def model(z, _):
        roots = sum(fd.sqrt(thickness - k) for k in z)
        if kept_by == "subdomain":
            return assemble(roots**2 * dx(1)), None
        return assemble(fd.conditional(thickness > 0, roots, 0) ** 2 * dx), None

    k = np.linspace(0.1, 0.6, 6)
    problem = InverseProblem.from_function(model, list(map(Constant, k)))
    roots = np.sqrt(3 - k)
    np.testing.assert_allclose(linearize(problem).gradient, -roots.sum() / roots / 2, rtol=1e-12)


def test_a_long_sum_from_zero_is_read_in_a_few_runs(monkeypatch):
    """The conductances are in m², and the other numbers in Pa."""
    count = 300
    space, zones = cells(count)

    def model(z, theta):
        k = Function(space).assign(total(z, zones))
        p = Function(space).assign(total(theta.values(), zones))
        return assemble((exp(1e12 * k) + 1e-6 * p - 2) ** 2 * dx), None

    runs = calls_of(monkeypatch, Superposition, "evaluate")
    z = [Constant(0.0) for _ in zones]
    problem = InverseProblem.from_function(model, z, {f"p{i}": Constant(0.0) for i in range(count)})
    assert len(runs) < 100
    program = program_of(problem)
    for inputs, unit in ((program.controls, 1e-12), (program.parameters, 1e6)):
        assert (abs(np.log10(inputs.typical() / unit)) < 1).all()
    np.testing.assert_allclose(linearize(problem).gradient, -2e12 / count, rtol=1e-12)


@pytest.mark.slow
def test_the_steps_of_a_loop_share_their_matrix():
    nodes = program_of(problem_of(ZONED["loads_in_a_mixed_space_over_time"])).graph.all_nodes
    first, second = (node.inverse.key for node in nodes if isinstance(node, Solve))
    assert first == second


def test_a_regularization_that_was_assembled_apart_is_found():
    space, zones = cells(COUNT)

    def model(new):
        m = total(numbers(new.control, space.mesh(), COUNT), zones)
        penalties.append(assemble(0.5 * m**2 * dx))
        return assemble(((exp(m) - 2) ** 2 + 0.5 * m**2) * dx)

    penalties = []
    functional, *_ = tape(model)
    engine = model_of(InverseProblem(functional, penalties[0], {}))
    found = engine.at(engine.current()).regularization.apply(np.eye(COUNT))
    np.testing.assert_allclose(found, np.eye(COUNT) / COUNT, atol=1e-14)


def test_a_mask_changed_off_the_tape_is_refused_although_its_weight_is_zero():
    def model(new):
        mesh = strips(COUNT)
        V = FunctionSpace(mesh, "CG", 1)
        z = [new.control(FunctionSpace(mesh, "R", 0), 0.0, 0.0) for _ in range(COUNT)]
        shapes = masks(V, COUNT)
        first = Function(V).assign(total(z, shapes))
        shapes[2].dat.data[:] *= 2
        second = Function(V).assign(total(z, shapes))
        return misfit(flow(V, exp(first + second), lambda v: v * dx))

    with pytest.raises(HDSAError, match="changed"):
        problem_of(model)


def wrong_slope(monkeypatch):
    whole = Superposition.direct_terms

    def terms(node):
        first, *rest = whole(node)
        return [replace(first, scale=1.5), *rest]

    monkeypatch.setattr(Superposition, "direct_terms", terms)


def missing_cell(monkeypatch):
    whole = subdomains.cells_of
    monkeypatch.setattr(subdomains, "cells_of", lambda *arguments: whole(*arguments)[1:])


def missing_pairs(monkeypatch):
    monkeypatch.setattr(directions, "_multiplied", lambda *_: [])


@pytest.mark.parametrize(
    ("fault", "name", "message"),
    [
        (wrong_slope, "masks_in_a_form", "its first derivative"),
        pytest.param(missing_cell, "subdomains", "does not satisfy", marks=pytest.mark.slow),
        pytest.param(
            missing_pairs, "a_law_with_many_coefficients", "its second", marks=pytest.mark.slow
        ),
    ],
)
def test_a_fault_of_our_own_is_found(monkeypatch, fault, name, message):
    fault(monkeypatch)
    with pytest.raises(HDSAError, match=message):
        problem_of(ZONED[name])
