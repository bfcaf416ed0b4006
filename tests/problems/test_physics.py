"""The glacier and the aquifer against flows that are known in closed form."""

import firedrake as fd
import numpy as np
import pytest

from hdsa_problems import aquifer, glacier
from hdsa_problems.common import lattice, nodal, sample


def test_uniform_glacier_flows_as_an_endless_slab():
    # In SI units: sliding at τ/β, and creep of 2A τ³H/4 by Glen's law.
    stress = 910 * 9.81 * 1000 * np.sin(np.radians(0.5))
    sliding, creep = stress / 1000, 2e-16 * stress**3 * 1000 / 4
    space = glacier.function_space(40, 6)
    u = glacier.velocity(nodal(space, 0.0), glacier.nominal_inputs(space))
    speed = fd.assemble(fd.interpolate(u[0], fd.FunctionSpace(space.mesh(), "P", 2)))
    ((bed, surface),) = sample([speed], lattice([10.0], [0.0, 1.0]))
    assert bed == pytest.approx(sliding, rel=1e-3)
    assert surface - bed == pytest.approx(creep, rel=2e-2)


@pytest.fixture(scope="module")
def section():
    mesh = fd.RectangleMesh(10, 2, aquifer.LENGTH, aquifer.HEIGHT, quadrilateral=True)
    return fd.FunctionSpace(mesh, "Q", 1)


def test_layers_carry_flux_in_proportion_to_their_permeability(section):
    inputs = aquifer.nominal_inputs(section)
    inputs.recharge.assign(0)
    inputs.pumping.assign(0)
    top_first = np.repeat([[400.0], [100.0]], 10, axis=1)
    flux = aquifer.flow(aquifer.cellwise(section.mesh(), np.log(top_first)), inputs)["flux"]
    per_millidarcy = 8.35e-4 * 20 / 762
    # The L² projection of a step on two linear cells overshoots by a quarter of it on each side.
    (values,) = sample([flux], lattice([300.0], [0, 7.62, 15.24]))
    np.testing.assert_allclose(values, per_millidarcy * np.array([25, 250, 475]), rtol=1e-9)


def test_what_leaves_the_aquifer_is_recharge_less_pumping(section):
    kappa = aquifer.cellwise(section.mesh(), np.full((2, 10), aquifer.MEAN))
    flux = aquifer.flow(kappa, aquifer.nominal_inputs(section))["flux"]
    (values,) = sample([flux], lattice([0, 762], [0, 7.62, 15.24]))
    entering, leaving = np.trapezoid(values.reshape(3, 2), dx=7.62, axis=0)
    assert leaving - entering == pytest.approx(1e-4 * 762 - 0.05, rel=1e-9)
