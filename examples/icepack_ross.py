"""How far does the stiffness of the Ross Ice Shelf depend on what we hold fixed? With icepack.

    python examples/icepack_ross.py FOLDER

FOLDER holds the measured data that docs/ross.md describes. The script inverts on a coarse mesh,
goes on from there on a finer one, and writes results/icepack_ross/maps.tif. Its coordinates are
those of the EISMINT test, and of no map projection. Units are icepack's: metres, years and MPa.
"""

import argparse
from pathlib import Path

import firedrake as fd
import icepack
from firedrake import Constant, Function, exp, grad, inner
from firedrake.adjoint import stop_annotating

import hdsa_tape as ht
from hdsa_problems.shelf_mesh import COAST, FRONT, gates, shelf_mesh
from hdsa_problems.shelf_survey import offshore, read_survey

# icepack calls mesh.geometric_dimension(), which is no longer a method in Firedrake 2026.10.
icepack.calculus.get_mesh_axes = lambda mesh: "xy"

# A change of Glen's n turns the flow law about this strain rate, and the stress that B₀ gives it.
STRAIN_RATE = 1e-3
STRESS = 190.0 * (STRAIN_RATE / icepack.constants.year) ** (1 / 3)  # B₀ = 190 MPa s^(1/3)
GRAVITY = 9.81e-6  # MPa under 1 kg/m²


def viscosity(*, velocity, thickness, log_stiffness, glen_exponent, **_):
    fluidity = STRAIN_RATE * (STRESS * exp(log_stiffness)) ** -glen_exponent
    return icepack.models.viscosity.viscosity_depth_averaged(
        velocity=velocity, thickness=thickness, fluidity=fluidity, flow_law_exponent=glen_exponent
    )


def pressure(*, thickness, ice_density, water_density, **_):
    """The weight of the ice less the sea's push, over the depth. icepack fixes both densities."""
    buoyancy = 1 - ice_density / water_density
    return GRAVITY * ice_density * buoyancy * thickness**2 / 2


def driving(*, velocity, **fields):
    return -inner(velocity, grad(pressure(**fields)))


def at_front(*, velocity, **fields):
    return inner(velocity, fd.FacetNormal(velocity.function_space().mesh())) * pressure(**fields)


def flow(log_stiffness, *, inflow, **fields):
    """Solve for the velocity. `inflow` gives that of the coast, and starts Newton's method."""
    shelf = icepack.models.IceShelf(viscosity=viscosity, gravity=driving, terminus=at_front)
    solver = icepack.solvers.FlowSolver(shelf, dirichlet_ids=[COAST])
    return solver.diagnostic_solve(velocity=inflow, log_stiffness=log_stiffness, **fields)


@ht.register("icepack_ross")
def icepack_ross(*, folder: Path, spacing: float = 15.0, stations: bool = True):
    """The stiffness of the Ross Ice Shelf, from its measured velocity.

    Parameters
    ----------
    folder
        Holds ross.nc, inflow.csv and riggs.csv.
    spacing
        The edge of a triangle, in km.
    stations
        Fit the stations, or else the grid that was interpolated from them.
    """
    survey = read_survey(folder)
    mesh = shelf_mesh(survey, 1e3 * spacing, None)
    Q = fd.FunctionSpace(mesh, "CG", 1)
    V = fd.VectorFunctionSpace(mesh, "CG", 1)

    table = ht.read_observations(
        folder / ("riggs.csv" if stations else "ross.nc"),
        quantity="velocity",
        components=("vx", "vy"),
        standard_deviation=30.0 if stations else 210.0,  # 49 cells weigh as much as one station
    )
    table = offshore(table, survey, 25.0)
    sensors = ht.Sensors(
        table, mesh, {"velocity": None}, skip_outside=True, as_weights=not stations
    )

    fields = {
        "thickness": ht.read_field(folder / "ross.nc", Q, quantity="thickness"),
        "ice_density": Constant(910.0),
        "water_density": Constant(1028.0),
        "glen_exponent": Constant(3.0),
    }
    with stop_annotating():
        by_gate = gates(survey, V, 1e3 * spacing)
        coast = Function(V).assign(sum(by_gate.values()))
        smooth = Function(V)  # Newton's method cannot start from ice at rest
        F = inner(grad(smooth), grad(fd.TestFunction(V))) * fd.dx
        fd.solve(F == 0, smooth, bcs=fd.DirichletBC(V, coast, COAST))
        inflow = flow(Function(Q), inflow=smooth, **fields)

    thickness_error = ht.Matern(Q, deviation=25.0, length=100e3)
    tenths = {name: 0.1 * gate for name, gate in by_gate.items()}
    parameters = {
        "thickness": ht.Parameter(fields["thickness"], deviation=thickness_error, unit="m"),
        "inflow": ht.Parameter(inflow, tenths, deviation=1.0, unit="m/year"),
        "ice_density": ht.Parameter(fields["ice_density"], deviation=10.0, unit="kg/m³"),
        "water_density": ht.Parameter(fields["water_density"], deviation=1.0, unit="kg/m³"),
        "glen_exponent": ht.Parameter(fields["glen_exponent"], deviation=0.5),
    }
    prior = ht.Matern(Q, deviation=0.3, length=100e3)

    def model(log_stiffness, theta):
        u = flow(log_stiffness, **theta)
        outflow = theta["ice_density"] * theta["thickness"] * inner(u, fd.FacetNormal(mesh))
        flux = fd.assemble(1e-12 * outflow * fd.ds(FRONT))
        return sensors.misfit("velocity", u), prior(log_stiffness), {"front_flux": flux}

    return ht.InverseProblem.from_function(
        model,
        Function(Q, name="log_stiffness"),
        parameters,
        labels="ln(B/B₀)",
        units={"front_flux": "Gt/year"},
        mesh_unit="m",
    )


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=icepack_ross.__doc__.splitlines()[0])
    options.add_argument("folder", type=Path, help="holds ross.nc, inflow.csv and riggs.csv")
    folder = options.parse_args().folder
    results = Path("results/icepack_ross")

    last_run = None
    for spacing in (30, 15):
        problem = icepack_ross(folder=folder, spacing=spacing)
        ht.invert(problem, start=last_run)
        result = ht.analyze(problem)
        last_run = results / f"{spacing}km"
        result.save(last_run, force=True)
    print(result, ht.forecast(result), sep="\n\n")
    result.export(results / "maps.tif", grid=folder / "ross.nc", force=True)
