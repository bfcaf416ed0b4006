"""What trying the leading effect adds to an analysis, in runs of the user's own model.

python studies/benchmarks/trial.py

The parameter is the rain for Richards, and the thickness for the stream. The effect holds for
errors up to 10%. At 30% it does not, and the trial goes on to find how far it does.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import measure
import nonlinear_models

from hdsa_tape import InverseProblem, Matern, analyze, invert


def errors(name: str, problem: InverseProblem, space: Any) -> Iterator[str]:
    """State ever larger errors of the model's one parameter, and name each."""
    yield "none"
    for share in 0.01, 0.1, 0.3:
        if name == "richards":
            problem.deviations = {"rain": 2 * share}
        else:
            problem.deviations = {"thickness": Matern(space, share, 0.5)}
        yield f"{share:.0%}"


def cost(problem: InverseProblem) -> float:
    """Return the seconds that the trial adds."""

    def timed(trial: bool) -> float:
        return measure.seconds(lambda: analyze(problem, trial=trial, progress=False))

    times = measure.in_turns({"with": lambda: timed(True), "without": lambda: timed(False)})
    return times["with"] - times["without"]


def rows(name: str) -> Iterator[list[Any]]:
    model, z, theta = getattr(nonlinear_models, name)()
    model(z, theta)
    forward = measure.seconds(lambda: model(z, theta), 5)
    problem = InverseProblem.from_function(model, z, theta)
    invert(problem, progress=False)
    for error in errors(name, problem, z.function_space()):
        trial = analyze(problem, progress=False).diagnostics["trial"]
        yield [name, error, cost(problem) / forward, trial["holds_up_to"]]


def main() -> None:
    found = [row for name in ("richards", "stream") for row in rows(name)]
    measure.table(["model", "stated error", "trial", "holds up to"], found)


if __name__ == "__main__":
    main()
