"""From a run's folder back to a live result."""

from __future__ import annotations

import os
from dataclasses import fields, replace
from pathlib import Path

from hdsa_tape.aliases import Ensemble
from hdsa_tape.analysis.analyze import analyze
from hdsa_tape.analysis.attachment import attach
from hdsa_tape.analysis.findings import on_eigensolver
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.settings import Settings
from hdsa_tape.analysis.solution import Setup, Solution
from hdsa_tape.derivatives.engines.ensemble import shared
from hdsa_tape.errors import InputError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.json_values import plain
from hdsa_tape.objective.restricted import without_active_set
from hdsa_tape.observations.conventions import Conventions
from hdsa_tape.observations.reader import read_stored
from hdsa_tape.plugins.registry import find
from hdsa_tape.problem.inverse_problem import model_of
from hdsa_tape.progress import reported, say
from hdsa_tape.storage.attachments import is_same_result
from hdsa_tape.storage.curvature_file import read_curvature
from hdsa_tape.storage.document import load, result_folder
from hdsa_tape.storage.estimates import locate, read_estimate
from hdsa_tape.storage.rows import read_header
from hdsa_tape.storage.run_journal import require_objective
from hdsa_tape.storage.staging import OBSERVATIONS


@interrupts_held()
@reported("Reopening")
def restore(directory: str | os.PathLike[str], *, ensemble: Ensemble | None = None) -> Result:
    """Rebuild a run's problem, move it to the stored estimate and attach the stored analysis.

    If that is missing, damaged or stale, the analysis is repeated. Unlike `load`, this runs the
    code of the problem that the folder names.
    """
    folder = result_folder(directory)
    stored = load(folder)
    origin = stored.provenance
    if not origin.get("problem"):
        raise InputError(
            f"{folder} was saved from a script, so its problem cannot be rebuilt: "
            "work on the result in that script, or give the script to `hdsa-tape run`"
        )
    if stored.settings.get("norm") == "user":
        raise InputError(f"{folder} was analysed in a norm of your own, which is not stored")
    estimate = locate(folder)
    data = None
    if origin.get("data"):
        data = read_stored(folder / OBSERVATIONS)
        data._conventions = Conventions.stored(origin["data"].get("conventions"))
    recipe = find(origin["problem"])
    defaults = {name: plain(option.default) for name, option in recipe.options.items()}
    chosen = origin.get("options", {})
    given = {k: v for k, v in chosen.items() if k not in defaults or v != defaults[k]}
    problem = recipe.build_for(given, data=data, ensemble=ensemble)
    # "frozen" would refuse a tape on which "auto" called some blocks' own methods.
    engine = "replay" if stored.engine == "replay" else "auto"
    model = model_of(problem, engine)
    z = read_estimate(estimate, model)
    model.commit(require_objective(model, z, read_header(estimate), estimate))
    settings = _settings(stored)
    setup = Setup.of(problem, engine)
    result = None
    try:
        result = _attached(folder, stored, setup, settings, ensemble)
    except InputError as cause:
        say(f"Analysing {folder} again: {cause}.")
    if result is None:
        result = analyze(problem, engine=engine, ensemble=ensemble, trial=False, **vars(settings))
        if stored.settings["eigensolver"] == "user" and not is_same_result(result, stored):
            raise InputError(
                f"Lanczos finds another result than your eigensolver did for {folder}. Ask this of "
                "the result in your script, or analyse again with the default eigensolver."
            )
    return replace(result, history=stored.history, provenance=origin)


def _settings(stored: Result) -> Settings:
    """Return those of a stored analysis, for it and for any further one that a command makes."""
    known = {entry.name for entry in fields(Settings)}
    options = {key: value for key, value in stored.settings.items() if key in known}
    options["lambda_min"] = stored.lambda_min
    if options["eigensolver"] == "user":
        say("Your own eigensolver is not stored, so Lanczos takes its place in any new analysis.")
        options["eigensolver"] = "lanczos"
    if stored.evidence.get("is_chosen"):
        options["eigensolver"] = "auto"
    return Settings(**options)


def _attached(
    folder: Path, stored: Result, setup: Setup, settings: Settings, ensemble: Ensemble | None
) -> Result:
    """Return the stored result, live at the problem's present estimate."""
    kept = read_curvature(folder, stored, setup.controls, setup.parameters)
    objective = shared(setup.model, ensemble)
    point = without_active_set(setup.controls, objective.at(setup.model.current()), setup.bounds)
    solution = Solution(
        **vars(setup), objective=objective, point=point, settings=settings, alpha=stored.alpha
    )
    result = attach(stored, solution, kept)
    for note in on_eigensolver(result.evidence):
        say(note.text)
    return result
