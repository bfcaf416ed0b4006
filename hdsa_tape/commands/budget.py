"""`hdsa-tape budget`."""

from __future__ import annotations

import argparse

from hdsa_tape.commands import shared, stored


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    stored.add_folder(parser)
    stored.add_deviations(parser)
    add = parser.add_argument
    add(
        "--measure",
        type=shared.whole(0),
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
    deviations, projected = stored.read_deviations(arguments), arguments.projected
    result, _ = stored.reopen(arguments)

    from hdsa_tape import budget, forecast, influence

    spreads = budget(
        result,
        deviations,
        measure=arguments.measure,
        projected=projected,
        residual_variance=arguments.residual_variance,
    )
    stored.publish(spreads, arguments)
    if result.problem.quantities:
        stored.publish(forecast(result, projected=projected), arguments)
    if result.problem.data:
        stored.publish(influence(result, projected=projected), arguments)
    return 0
