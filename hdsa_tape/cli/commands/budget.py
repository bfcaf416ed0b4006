"""`hdsa-tape budget`."""

from __future__ import annotations

import argparse

from hdsa_tape.cli import flags, stored_run


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    stored_run.add_folder(parser)
    stored_run.add_deviations(parser)
    add = parser.add_argument
    add(
        "--measure",
        type=flags.whole(0),
        default=5,
        metavar="K",
        help="how many parameters to choose for measuring (default: 5)",
    )
    add(
        "--residual-variance",
        action="store_true",
        help="take the noise level from the residuals, for plain least squares",
    )
    choice = parser.add_mutually_exclusive_group().add_argument
    for flag, value, meaning in (
        ("--projected", True, "use the informed eigenpairs alone"),
        ("--unprojected", False, "use the whole derivative and the exact Laplace covariance"),
    ):
        choice(flag, dest="projected", action="store_const", const=value, help=meaning)


def execute(arguments: argparse.Namespace) -> int:
    """Print and store the budget, then the forecasts and the data's influence if there are any."""
    deviations = stored_run.read_deviations(arguments)
    projected = arguments.projected
    result, _ = stored_run.reopen(arguments)

    from hdsa_tape import budget, forecast, influence
    from hdsa_tape.analysis.derivative import problem_behind

    spreads = budget(
        result,
        deviations,
        measure=arguments.measure,
        projected=projected,
        residual_variance=arguments.residual_variance,
    )
    stored_run.publish(spreads, arguments)
    if problem_behind(result).quantities:
        stored_run.publish(forecast(result, projected=projected), arguments)
    if problem_behind(result).data:
        stored_run.publish(influence(result, projected=projected), arguments)
    return 0
