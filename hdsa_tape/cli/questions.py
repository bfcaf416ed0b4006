"""What each command of `decision_table` asks of a stored result.

Each function checks its arguments before any long work, and yields its answers as they come.
"""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hdsa_tape
from hdsa_tape.cli import flags
from hdsa_tape.cli.job import UsageError, world
from hdsa_tape.cli.stored_run import read_deviations, reopen
from hdsa_tape.errors import InputError, OptionError
from hdsa_tape.ranks import on_root

if TYPE_CHECKING:
    from hdsa_tape.answers.answer import Answer


def verify(arguments: Namespace) -> Iterator[Answer]:
    """Invert again for the leading parameters."""
    result, _ = reopen(arguments)
    yield hdsa_tape.verify(result, arguments.count, step=arguments.step)


def budget(arguments: Namespace) -> Iterator[Answer]:
    """Make the budget, then the forecasts and the data's influence if there are any."""
    deviations = read_deviations(arguments)
    result, _ = reopen(arguments)

    yield hdsa_tape.budget(
        result,
        deviations,
        quantities=arguments.quantity,
        measure=arguments.measure,
        projected=arguments.projected,
        residual_variance=arguments.residual_variance,
        data_count=arguments.data_count,
    )
    if result.solution.problem.quantities:
        yield hdsa_tape.forecast(
            result, arguments.quantity, projected=arguments.projected, deviations=deviations
        )
    if result.solution.problem.data:
        yield hdsa_tape.influence(result, arguments.quantity, projected=arguments.projected)


def sample(arguments: Namespace) -> Iterator[Answer]:
    """Find the global indices, going on from any samples that the folder holds."""
    deviations = read_deviations(arguments)
    result, ensemble = reopen(arguments)
    try:
        indices = hdsa_tape.global_indices(
            result,
            arguments.samples,
            deviations=deviations,
            seed=arguments.seed,
            ensemble=ensemble,
            directory=arguments.directory,
        )
    except KeyboardInterrupt:
        raise KeyboardInterrupt("the same command goes on from the stored samples") from None
    yield indices


def refine(arguments: Namespace) -> Iterator[Answer]:
    """Find how far the effects move."""
    if not arguments.set:
        raise UsageError("say what to make finer, as in --set cells=96 (see hdsa-tape list)")
    result, ensemble = reopen(arguments)

    from hdsa_tape.decisions.refine.decision import refined

    yield refined(result, dict(arguments.set), ensemble, progress=True)


def posterior(arguments: Namespace) -> Iterator[Answer]:
    """Map the standard deviations."""
    deviations = read_deviations(arguments)
    result, _ = reopen(arguments)
    yield hdsa_tape.posterior(
        result,
        deviations,
        quantities=arguments.quantity,
        sensitivities=arguments.sensitivities,
        test=arguments.test,
        tolerance=arguments.tolerance,
    )


def sample_posterior(arguments: Namespace) -> Iterator[Answer]:
    """Run the chains, going on from any that the folder holds."""
    deviations = read_deviations(arguments)
    if deviations and not arguments.parameters:
        raise UsageError("--deviation needs --parameters")

    from hdsa_tape.decisions.sampling.arviz_library import require_arviz

    require_arviz(world())
    result, ensemble = reopen(arguments)
    try:
        samples = hdsa_tape.sample_posterior(
            result,
            arguments.runs,
            parameters=arguments.parameters,
            deviations=deviations or None,
            chains=arguments.chains,
            seed=arguments.seed,
            ensemble=ensemble,
            directory=arguments.directory,
        )
    except KeyboardInterrupt:
        raise KeyboardInterrupt("the same command goes on from the stored draws") from None
    yield samples


def marginalize(arguments: Namespace) -> Iterator[Answer]:
    """Estimate again with θ uncertain."""
    deviations = read_deviations(arguments)
    result, _ = reopen(arguments)
    yield hdsa_tape.marginalize(
        result,
        deviations,
        exact=arguments.exact,
        peak=arguments.peak,
        weight_deviation=arguments.weight_deviation,
        noise_deviation=arguments.noise_deviation,
        data_count=arguments.data_count,
        tolerance=arguments.tolerance,
    )


def place(arguments: Namespace) -> Iterator[Answer]:
    """Pick among the candidates."""
    deviations = read_deviations(arguments)
    if not arguments.candidates.exists():
        raise InputError(f"the file of candidates {arguments.candidates} does not exist")
    result, _ = reopen(arguments)
    yield hdsa_tape.place_sensors(
        result,
        arguments.candidates,
        arguments.count,
        deviations=deviations,
        quantity=arguments.quantity,
        criterion=arguments.criterion,
        by_station=arguments.by_station,
        sketch=arguments.sketch,
        tolerance=arguments.tolerance,
    )


def discrepancy(arguments: Namespace) -> Iterator[Answer]:
    """Find what model error does to the estimate."""
    if arguments.count and not arguments.set:
        raise UsageError("--count needs --set")

    from hdsa_tape.plugins.variant import Variant

    table = None
    if arguments.predictions is not None:
        table = hdsa_tape.read_observations(arguments.predictions)
    result, _ = reopen(arguments)
    runs: Any = None
    if table is not None:
        runs = [(result.estimate, table)]
    if arguments.set:
        runs = partial(Variant.of(result, dict(arguments.set)).predictions, result)
    yield hdsa_tape.discrepancy(
        result,
        runs,
        count=arguments.count or 3,
        size=arguments.size,
        length=arguments.length,
        duration=arguments.duration,
    )


def weight(arguments: Namespace) -> Iterator[Answer]:
    """Choose the weight for a run or for a problem, and set the `directory` that is to keep it."""
    choose = partial(
        hdsa_tape.choose_weight,
        rule=_rule(arguments.rule),
        between=_between(arguments.between),
        data_count=arguments.data_count,
        lambda_min=arguments.lambda_min,
    )
    if _names_a_run(arguments.problem):
        if arguments.set or arguments.data or arguments.out or arguments.engine != "auto":
            raise UsageError("--set, --data, --engine and --out go with a PROBLEM, not with a DIR")
        arguments.directory = Path(arguments.problem).expanduser()
        arguments.ensemble = 1
        result, _ = reopen(arguments)
        yield choose(result)
        return

    recipe, settings, data = flags.read_problem(arguments)
    arguments.directory = arguments.out
    if arguments.out is None:
        yield choose(recipe.build_for(settings, data=data), engine=arguments.engine)
        return
    on_root(world(), lambda: _require_vacant(arguments.out, arguments.force))
    problem = recipe.build_for(settings, data=data)
    hdsa_tape.invert(problem, engine=arguments.engine)
    result = hdsa_tape.analyze(problem, arguments.lambda_min or 1.0, engine=arguments.engine)
    choice = choose(result)
    result.save(arguments.out, force=arguments.force)
    yield choice


def _rule(text: str) -> str:
    from hdsa_tape.decisions.weight.decision import rule_named

    try:
        return rule_named(text)
    except InputError as error:
        raise UsageError(f"--{error}") from None


def _between(factors: list[float] | None) -> list[float] | None:
    from hdsa_tape.decisions.weight.decision import span_of

    try:
        span_of(factors)
    except OptionError as error:
        raise UsageError(error.with_flags()) from None
    return factors


def _names_a_run(text: str) -> bool:
    """Say whether this is a folder or its result.json. A bare folder may share a problem's name."""
    from hdsa_tape.storage.folder import RESULT

    path = Path(text).expanduser()
    return path.name == RESULT or (path / RESULT).exists() or (path.is_dir() and "/" in text)


def _require_vacant(directory: Path, force: bool) -> None:
    from hdsa_tape.storage.folder import Folder

    folder = Folder(directory)
    try:
        folder.open()
        if not force:
            folder.require_vacant("--force")
    finally:
        folder.close()
