"""Correct coarse models from three runs of better ones, and compare with those ones' estimates.

Each pair of models shares its data and its controls, so both estimates lie in one space.

"Left" is the distance to the better model's own estimate after one run or three, as a share of that
before the correction. The two doubts that the answer states are in the same measure. It warns in
every case that leaves more than a third.

                                                   Error, Left                 Second
    Coarse and better model                        in σ   by 1   by 3  Spread  order   Warned
    membrane, 16² for 64²                          0.19   0.14   0.17  0.32    0.09    yes
    membrane, 32² for 64²                          0.05   0.11   0.11  0.10    0.01    no
    membrane, 8² for 64²                           0.60   0.68   0.69  0.40    0.20    yes
    membrane, 16² for 64², data with noise         0.39   1.34   0.84  2.10    0.86    yes
    membrane, 16² and 80% of the load, for 64²     2.42   0.17   0.17  0.12    0.29    yes
    plume, 16² for 64²                             0.11   0.75   0.74  0.61    0.08    yes
    plume, 16² without decay, for 64²              1.49   0.24   0.15  0.17    0.16    no
    plume, 16² without crosswind, for 64²          1.91   0.43   0.24  0.38    0.44    yes
    aquifer, 20×4 for 60×12                        1.73   0.86   0.81  0.88    0.26    yes
    aquifer, 20×4 with half the recharge           12.27  0.39   0.40  0.15    0.32    yes
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from logbook import study

from hdsa_problems import aquifer, membrane, plume
from hdsa_problems.common import nodal, real, unit_square
from hdsa_tape import InverseProblem, Observations, Sensors, analyze, build, discrepancy, invert

States = Callable[[fd.Function], dict[str, fd.Function]]


@dataclass(frozen=True)
class Pair:
    """Two steady models of the same data, with the initial guess and the R that they share."""

    name: str
    data: Observations
    start: fd.Function
    penalty: Callable[[fd.Function], Any]
    coarse: States
    better: States

    def solved(self, states: States) -> InverseProblem:
        """Invert with one of the two."""
        first = states(self.start)
        mesh = next(iter(first.values())).function_space().mesh()
        sensors = Sensors(self.data, mesh, dict.fromkeys(first))

        def model(z: fd.Function, _: object) -> tuple[Any, Any]:
            misfits = (sensors.misfit(name, state) for name, state in states(z).items())
            return sum(misfits), self.penalty(z)

        problem = InverseProblem.from_function(model, self.start.copy(deepcopy=True))
        invert(problem, progress=False)
        return problem


def membranes() -> Iterator[Pair]:
    """The benchmark on a coarse mesh, with and without noise, and under too small a load."""

    def on(cells: int, load: float = membrane.LOAD) -> States:
        space = fd.FunctionSpace(unit_square(cells), "Q", 1)
        inputs = replace(membrane.nominal_inputs(space), load=nodal(space, load))
        return lambda m: {"deflection": membrane.deflection(m, inputs)}

    def pair(name: str, noise: float, coarse: States, better: States) -> Pair:
        data = membrane.synthetic_data(seed=0, noise=noise)
        data = data.replace(standard_deviation=membrane.DEVIATION)
        start = membrane.log_stiffness(np.ones(64))
        return Pair(name, data, start, lambda m: fd.assemble(8 * m**2 * fd.dx), coarse, better)

    yield pair("membrane, 16² for 64²", 0.0, on(16), on(64))
    yield pair("membrane, 32² for 64²", 0.0, on(32), on(64))
    yield pair("membrane, 8² for 64²", 0.0, on(8), on(64))
    yield pair("membrane, 16² for 64², data with noise", membrane.DEVIATION, on(16), on(64))
    yield pair("membrane, 16² and 80% of the load, for 64²", 0.0, on(16, 8.0), on(64))


def plumes() -> Iterator[Pair]:
    """The plume on a coarse mesh, and without its crosswind and its decay."""
    controls = fd.FunctionSpace(fd.UnitSquareMesh(16, 16), "P", 1)
    data = build("plume", cells=64).observations
    assert data is not None

    def on(cells: int, **wrong: float) -> States:
        space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "P", 1)
        others = {name: real(space.mesh(), value, name) for name, value in wrong.items()}
        inputs = replace(plume.nominal_inputs(space), **others)
        return lambda s: {
            "concentration": plume.concentration(fd.assemble(fd.interpolate(s, space)), inputs)
        }

    for name, coarse in {
        "plume, 16² for 64²": on(16),
        "plume, 16² without decay, for 64²": on(16, decay=0.0),
        "plume, 16² without crosswind, for 64²": on(16, crosswind=0.0),
    }.items():
        start = nodal(controls, 0.0)
        yield Pair(name, data, start, lambda s: fd.assemble(plume.penalty(s, 2)), coarse, on(64))


def aquifers() -> Iterator[Pair]:
    """The aquifer on a coarse mesh, and without its recharge."""
    data = build("aquifer", cells=60, layers=12).observations
    assert data is not None

    def space(cells: int) -> Any:
        size = aquifer.LENGTH, aquifer.HEIGHT
        return fd.FunctionSpace(
            fd.RectangleMesh(cells, cells // 5, *size, quadrilateral=True), "Q", 1
        )

    def on(cells: int, recharge: float = aquifer.RECHARGE) -> States:
        own = space(cells)
        inputs = replace(aquifer.nominal_inputs(own), recharge=nodal(own, recharge))
        return lambda kappa: aquifer.flow(fd.assemble(fd.interpolate(kappa, own)), inputs)

    def penalty(kappa: fd.Function) -> Any:
        lengths = aquifer.CORRELATION.tolist()
        roughness = sum((length * kappa.dx(i)) ** 2 for i, length in enumerate(lengths))
        squares = (kappa - aquifer.MEAN) ** 2 + roughness
        return fd.assemble(0.25 / (lengths[0] * lengths[1]) * squares * aquifer.dx)

    start = nodal(space(20), aquifer.MEAN)
    yield Pair("aquifer, 20×4 for 60×12", data, start, penalty, on(20), on(60))
    yield Pair("aquifer, 20×4 with half the recharge", data, start, penalty, on(20, 5e-5), on(60))


def measure(pair: Pair) -> list[Any]:
    """Return the distances that are left, and the stated doubts, over the first distance."""
    result = analyze(pair.solved(pair.coarse), progress=False)
    goal = analyze(pair.solved(pair.better), progress=False).estimate
    before = fd.errornorm(goal, result.estimate)
    one, three = (discrepancy(result, pair.better, count=count) for count in (1, 3))
    left = [fd.errornorm(goal, found.estimate) / before for found in (one, three)]
    size = np.sqrt(np.mean((three.errors[0] / pair.data.standard_deviation) ** 2))
    warned = any("far from this one" in text or "too much" in text for text in three.findings)
    shares = (
        f"{share:.2f}"
        for share in (size, *left, three.spread / before, three.second_order / before)
    )
    return [pair.name, *shares, "yes" if warned else "no"]


def main(arguments: list[str] | None = None) -> None:
    """Run the study."""
    kinds = {"membrane": membranes, "plume": plumes, "aquifer": aquifers}
    options = argparse.ArgumentParser(description=__doc__.split("\n\n")[0])
    options.add_argument("--problems", nargs="+", choices=kinds, default=list(kinds))
    options.add_argument("--out", type=Path, default=Path("results", "discrepancy"))
    chosen = options.parse_args(arguments)
    header = ["Coarse and better model", "Error, in σ", "Left by 1 run", "By 3", "Spread"]
    header += ["Second order", "Warned"]
    with study(chosen.out) as book:
        rows = [measure(pair) for name in chosen.problems for pair in kinds[name]()]
        book.table("discrepancy", header, rows)


if __name__ == "__main__":
    main()
