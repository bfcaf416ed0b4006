"""How far do re-inversions land from their twins, as Aristoff and Bangerth's model turns nonlinear?

Its 64 values of ln a have a normal prior, and the wider that is, the further the model is from
linear within the posterior. With θ exact, `posterior` says:

    The prior's deviation    0.1      0.3      0.6        the benchmark's, 2
    Distance                 0.02     0.10     0.25       0.87
    Verdict                  holds    holds    roughly    fails
"""

from __future__ import annotations

from pathlib import Path

import firedrake as fd
import numpy as np
from logbook import parser, study

from hdsa_problems import membrane
from hdsa_problems.common import sample, unit_square
from hdsa_tape import InverseProblem, Observations, Sensors, analyze, build, invert, posterior

DEVIATIONS = (0.1, 0.3, 0.6)


def made_up(deviation: float) -> InverseProblem:
    """Return the model with ln a ~ N(0, deviation²), and with data from a draw of that."""
    random = np.random.default_rng(1)
    space = fd.FunctionSpace(unit_square(32, None), "Q", 1)
    inputs = membrane.nominal_inputs(space)
    truth = membrane.log_stiffness(np.exp(deviation * random.standard_normal(64)))
    values = sample([membrane.deflection(truth, inputs)], membrane.SENSORS)[0]
    values += membrane.DEVIATION * random.standard_normal(len(values))
    table = Observations("u", membrane.SENSORS, values, standard_deviation=membrane.DEVIATION)
    sensors = Sensors(table, space.mesh(), {"u": None})
    weight = fd.Constant(32 / deviation**2)  # a square has the area 1/64

    def model(m: fd.Function, theta: dict[str, fd.Function]) -> tuple[float, float]:
        u = membrane.deflection(m, membrane.MembraneInputs(**theta))
        return sensors.misfit("u", u), fd.assemble(weight * m**2 * fd.dx)

    start = membrane.log_stiffness(np.ones(64))
    return InverseProblem.from_function(model, start, membrane.parameters(inputs))


def tested(problem: InverseProblem) -> list[object]:
    """Return the verdict and the distance with θ exact."""
    invert(problem, progress=False)
    result = analyze(problem, progress=False)
    answer = posterior(result, 0, sensitivities=False, progress=False)
    return [answer.verdict, answer.distance]


def main(words: list[str] | None = None) -> None:
    """Test each posterior, and store the table."""
    options = parser(__doc__.splitlines()[0], "twins", steps=False)
    options.add_argument("--measurements", type=Path, help="the benchmark's z_hat.txt")
    arguments = options.parse_args(words)
    with study(arguments.out) as logbook:
        rows = [[deviation, *tested(made_up(deviation))] for deviation in DEVIATIONS]
        if arguments.measurements is not None:
            problem = build("membrane", measurements=arguments.measurements, prior="benchmark")
            rows.append(["benchmark", *tested(problem)])
        logbook.table("distances", ["The prior's deviation", "Verdict", "Distance"], rows)


if __name__ == "__main__":
    main()
