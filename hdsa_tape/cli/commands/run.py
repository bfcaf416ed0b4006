"""`hdsa-tape run`: its arguments. The work is in `study`."""

from __future__ import annotations

import argparse
from typing import Any

from hdsa_tape.cli import flags
from hdsa_tape.cli.flags import path, positive, whole
from hdsa_tape.cli.job import UsageError


def _flag(keyword: str, text: str, **how: Any) -> dict[str, Any]:
    return {"dest": keyword, "help": text, "default": None, **how}


# Each sets the keyword of `invert` or `analyze` that it names, and otherwise leaves the default.
INVERSION = {
    "--max-iterations": _flag(
        "max_iterations", "stop early; 0 analyses the initial guess", type=whole(0), metavar="N"
    ),
    "--tolerance": _flag(
        "tolerance", "converge to this gradient norm (default: 1e-8)", type=positive, metavar="X"
    ),
    "--trust-region": _flag(
        "norm",
        "its norm; euclidean is the paper's (default: regularization)",
        choices=("regularization", "euclidean"),
    ),
}
ANALYSIS = {
    "--lambda-min": _flag(
        "lambda_min", "keep the eigenvalues from X up (default: 1)", type=positive, metavar="X"
    ),
    "--lambda-floor": _flag(
        "lambda_floor",
        "find them down to X; half of --lambda-min shows whether the ranking holds there",
        type=positive,
        metavar="X",
    ),
    "--eigensolver": _flag(
        "eigensolver",
        "lanczos keeps the eigenpairs; factor and capped do without them, for a high rank; "
        "auto takes the cheapest of those; randomized is the paper's Algorithm 2 (default: auto)",
        choices=("auto", "lanczos", "factor", "capped", "randomized"),
    ),
    "--max-actions": _flag(
        "max_actions",
        "limit the eigensolver's Hessian actions, or the vectors that capped keeps",
        type=whole(1),
        metavar="N",
    ),
    "--seed": _flag(
        "seed",
        "seed the eigensolver (default: 0); a problem's own is --set seed=N",
        type=whole(0),
        metavar="N",
    ),
    "--alpha": _flag(
        "alpha",
        "the length of the first-order update (default: half the estimate's range)",
        type=positive,
        metavar="X",
    ),
    "--gauss-newton": _flag(
        "gauss_newton", "drop the model's curvature", action="store_const", const=True
    ),
    "--unprojected": _flag(
        "projected", "classical indices, in all directions", action="store_const", const=False
    ),
    "--no-trial": _flag(
        "trial",
        "do not try the leading effect at its stated size, which runs the model",
        action="store_const",
        const=False,
    ),
}


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    parser.usage = "%(prog)s PROBLEM --out DIR [options]"
    flags.add_problem(parser)
    add = parser.add_argument_group("results").add_argument
    add("--out", required=True, type=path, metavar="DIR", help="the folder to write")
    add("--resume", action="store_true", help="go on from the last iteration stored in DIR")
    add("--force", action="store_true", help="replace the result in DIR once the new one is whole")
    inversion = parser.add_argument_group("inversion")
    inversion.add_argument(
        "--estimate",
        type=path,
        metavar="FILE",
        help="analyse this estimate: a run's folder, a Firedrake checkpoint or a list of numbers",
    )
    inversion.add_argument(
        "--start",
        type=path,
        metavar="FOLDER",
        help="invert from the estimate of this run, which may have another mesh",
    )
    for group, table in ((inversion, INVERSION), (parser.add_argument_group("analysis"), ANALYSIS)):
        for flag, how in table.items():
            group.add_argument(flag, **how)
    resources = parser.add_argument_group("resources")
    flags.add_ensemble(resources)
    flags.add_memory_budget(resources)


def execute(arguments: argparse.Namespace) -> int:
    """Run the study."""
    inversion = _keywords(arguments, INVERSION)
    analysis = _keywords(arguments, ANALYSIS)
    if arguments.estimate is not None:
        if arguments.start is not None:
            raise UsageError("give --start to invert from an estimate, or --estimate, not both")
        inversion.setdefault("max_iterations", 0)
    if analysis.get("lambda_floor", 0) > analysis.get("lambda_min", 1):
        raise UsageError("--lambda-floor must not exceed --lambda-min")

    from hdsa_tape.cli.study import Study

    Study(arguments, inversion, analysis, _command(arguments)).run()
    return 0


def _keywords(arguments: argparse.Namespace, flags: dict[str, dict[str, Any]]) -> dict[str, Any]:
    values = {how["dest"]: getattr(arguments, how["dest"]) for how in flags.values()}
    return {keyword: value for keyword, value in values.items() if value is not None}


def _command(arguments: argparse.Namespace) -> list[str]:
    """Return the words that make the same result afresh."""
    words = ["hdsa-tape", "run", arguments.problem]
    for key, value in arguments.set:
        words += ["--set", f"{key}={value}"]
    if arguments.data is not None:
        words += ["--data", str(arguments.data), *flags.reading_words(arguments)]
    keywords = {flag: how["dest"] for flag, how in (INVERSION | ANALYSIS).items()}
    others = ("estimate", "start", "engine", "ensemble")
    keywords |= {f"--{key.replace('_', '-')}": key for key in (*others, "memory_budget", "out")}
    for flag, keyword in keywords.items():
        value = getattr(arguments, keyword)
        if value is not None and (flag, value) not in (("--engine", "auto"), ("--ensemble", 1)):
            words += [flag] if isinstance(value, bool) else [flag, str(value)]
    return words
