"""Draw the estimate and the sensitivities of each example, for examples/README.md.

python studies/example_figures.py [EXAMPLE ...]
"""

from __future__ import annotations

import runpy
import sys
from pathlib import Path

import firedrake as fd
from firedrake.pyplot import tripcolor
from matplotlib import pyplot

from hdsa_tape import analyze, invert

CHECKOUT = Path(__file__).parents[1]


def draw(script: Path) -> None:
    problem = runpy.run_path(str(script))["problem"]
    invert(problem)
    result = analyze(problem)
    estimate, name = result.estimate, problem.functional.controls[0].control.name()
    area = fd.assemble(fd.Constant(1) * fd.dx(estimate.function_space().mesh()))
    moves = {key: index / area**0.5 for key, index in result.set_indices.items()}
    print(script.stem, "rms of the estimate", fd.norm(estimate) / area**0.5, "moves", moves)

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 2.6), layout="constrained")
    most = abs(estimate.dat.data_ro).max()
    colours = tripcolor(estimate, axes=left, cmap="RdBu_r", vmin=-most, vmax=most)
    figure.colorbar(colours, ax=left, shrink=0.8)
    left.set(title=f"The estimated {name}", aspect="equal", xlabel="x", ylabel="y")
    left.margins(0)
    order = sorted(moves, key=moves.__getitem__)
    right.barh(order, [moves[key] for key in order], color="#0072b2")
    right.set(title="How far each input moves it", xlabel="Root mean square change")
    figure.savefig(CHECKOUT / "examples" / "figures" / f"{script.stem}.png", dpi=90)


if __name__ == "__main__":
    scripts = [CHECKOUT / "examples" / f"{name}.py" for name in sys.argv[1:]]
    for script in scripts or sorted((CHECKOUT / "examples").glob("*.py")):
        draw(script)
