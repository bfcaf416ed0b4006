"""What is asked of each problem, by public names alone, and what is kept of each answer."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import hdsa_tape as ht
from frozen.comparison import ROUNDING, SAMPLING, SOLVERS, TRUNCATION, coefficients, plain
from frozen.problems import SETUPS, analysed, inverted

MAIN = ("mixed", "bounds", "unconverged")
ALL = tuple(SETUPS)


def attributes(answer, names):
    return {name: getattr(answer, name) for name in names.split()}


def decision(answer, names):
    return {**attributes(answer, names), "findings": answer.findings, "text": str(answer)}


def invert(setup, **options):
    inversion = ht.invert(setup.make(), progress=False, **options)
    return {**attributes(inversion, "estimate objective converged"), "text": str(inversion)}


def first_steps(setup, **options):
    states = []
    inversion = ht.invert(
        setup.make(), max_iterations=3, callback=states.append, progress=False, **options
    )
    resumed = ht.invert(setup.make(), max_iterations=3, resume=states[1], progress=False, **options)
    kept = attributes(inversion, "estimate objective gradient_norm converged message iterations")
    keys = ("objective", "gradient_norm", "step", "accepted", "radius")
    kept["history"] = [{key: entry[key] for key in keys} for entry in inversion.history]
    kept["states"] = [state.iteration for state in states]
    kept["resumed"] = resumed.estimate
    return kept


def linearize(setup):
    derivatives = ht.linearize(setup.make())
    direction = np.cos(np.arange(len(derivatives.z)))
    kept = attributes(derivatives, "z objective gradient")
    kept["hessian"] = derivatives.hessian(direction)
    kept["action"] = derivatives.action(direction)
    return kept


def _indices(result):
    kept = attributes(result, "indices set_indices ranking effects rank lambda_min diagnostics")
    kept["order"] = list(result.ranking)
    kept["text"] = str(result)
    return kept


def analyze(setup, **options):
    result = analysed(setup, **options)
    kept = _indices(result) | attributes(result, "estimates engine settings")
    # That of a direction which R leaves free is as large as rounding makes it.
    kept["eigenvalues"] = np.where(result.eigenvalues > 1e12, np.inf, result.eigenvalues)
    return kept


def at(setup, **choice):
    return _indices(analysed(setup, lambda_floor=0.25).at(**choice))


def details(setup):
    result = analysed(setup)
    kept = attributes(result, "estimate objective gradient_norm locations")
    # That of several controls weighs them by the gradient, which at a minimiser is noise.
    if not isinstance(result.estimate, list):
        kept["alpha"] = result.alpha
    kept["leading"] = result.leading(4)
    kept["to_df"] = result.to_df()
    kept["indices_by_rank"] = result.indices_by_rank()
    kept["fit"] = attributes(result.fit, "misfit regularization count chi_squared residuals")
    kept["fit"]["outliers"] = result.fit.outliers
    kept["fit"]["text"] = str(result.fit)
    kept["change"] = {name: result.change(name, 0) for name in result.indices}
    # An eigenvector or a singular vector has no sign.
    kept["mode"] = abs(coefficients(result.mode(min(1, result.rank - 1))))
    perturbation, effect = result.worst(next(iter(setup.theta)))
    kept["worst"] = [abs(perturbation), abs(coefficients(effect))]
    return kept


def updates(setup):
    result = analysed(setup)
    z = coefficients(result.estimate)
    direction = np.cos(np.arange(len(z)) / 7) / 10

    def values(update, names):
        kept = attributes(update, names)
        kept["value"] = update(z + direction)
        kept["gradient"] = update.gradient(z + direction)
        kept["hessian"] = update.hessian(direction)
        return kept

    return {
        "first_order": values(result.first_order_update(), "alpha"),
        "first_order_with_alpha": values(result.first_order_update(alpha=0.3), "alpha"),
        "second_order": values(result.second_order_update(epsilon=0.01), "eigenvalues epsilon"),
    }


def verify(result, setup, **options):
    answer = ht.verify(result, 2, progress=False, **options)
    return decision(answer, "parameters passed updated")


def refine(result, setup):
    answer = ht.refine(result, progress=False, **setup.finer)
    kept = decision(answer, "set_changes index_changes estimate_change unsettled same_ranking")
    kept["result"] = attributes(answer.result, "estimate objective rank set_indices ranking")
    return kept


def choose_weight(result, setup, **options):
    answer = ht.choose_weight(result, progress=False, **options)
    return decision(answer, "weight rule estimate ranking curve")


def choose_weight_from_start(setup):
    return choose_weight(setup.make(), setup, data_count=20, lambda_min=2.0)


def global_indices(result, setup, **options):
    answer = ht.global_indices(result, 3, progress=False, **options)
    return decision(answer, "mean interval theta indices set_indices values stability failures")


def predict(result, setup, **options):
    answer = ht.predict(result, setup.theta, progress=False, **options)
    return decision(answer, "estimate change values projected")


def forecast(result, setup, **options):
    return decision(ht.forecast(result, **options), "values direct indirect total projected")


def budget(result, setup, **options):
    answer = ht.budget(result, **options)
    kept = decision(answer, "parameter_deviation noise_deviation information_gain")
    parts = (
        "from_parameters from_noise total from_prior from_data shares set_shares measure_next "
        "projected"
    )
    kept["estimate"] = attributes(answer.estimate, parts)
    kept["quantities"] = {name: attributes(x, parts) for name, x in answer.quantities.items()}
    return kept


def posterior(result, setup, **options):
    answer = ht.posterior(result, progress=False, **options)
    kept = decision(
        answer,
        "from_prior from_data from_parameters total quantities information_gain "
        "information_gain_gradient variance_gradients",
    )
    if result.problem.bounds is None:
        whole = coefficients(answer.sample(2, seed=3))
        without = coefficients(answer.sample(2, seed=3, parameters=False))
        kept["sample_from_parameters"] = whole - without
    return kept


def influence(result, setup, **options):
    answer = ht.influence(result, **options)
    return decision(answer, "locations on_estimate on_quantities bias scaled")


def marginalize(result, setup, **options):
    """The release found the joint peak."""
    answer = ht.marginalize(result, peak=True, progress=False, **options)
    kept = decision(answer, "estimate deviation theta theta_deviation values value_deviations")
    kept["covariance"] = answer.covariance(result.estimate)
    return kept


def place_sensors(result, setup, **options):
    answer = ht.place_sensors(result, setup.candidates, 3, progress=False, **options)
    kept = decision(answer, "picks gains variance worth")
    kept["candidates"] = answer.candidates.coordinates
    kept["sensors"] = answer.sensors.coordinates
    return kept


def discrepancy(result, setup, runs=None, **options):
    """With `runs`, the better model is this one's predictions with an error that grows with z."""
    estimate = coefficients(result.estimate)
    predictions = ht.discrepancy(result).predictions
    error = 0.02 * np.sin(np.arange(len(predictions)) / 2)

    def better(z):
        return predictions + error * (1 + np.mean(coefficients(z) - estimate))

    # A third run would be along the modes, whose signs are arbitrary.
    given = {None: None, "list": [(result.estimate, predictions + error)], "function": better}
    answer = ht.discrepancy(result, given[runs], count=2, **options)
    kept = decision(answer, "estimate deviation change spread second_order predictions errors")
    kept["mode_sizes"] = answer.mode_sizes[:4]  # the last ones, and their number, are noise
    kept["mode"] = abs(coefficients(answer.mode(0)))
    return kept


def rough(setup, ask):
    """Stop the eigenpairs early. The error that is then stated differs between machines."""
    kept = ask(analysed(setup), setup, tolerance=0.05)
    kept["states_its_error"] = "computed to about" in " ".join(kept.pop("findings"))
    del kept["text"]
    return kept


def _scatter(result, draw):
    """Return how far draws lie from the estimate, control by control, in the root mean square.

    A single draw depends on the signs of eigenvectors, and so on the machine.
    """
    draws = draw(1000, seed=3)
    center = result.estimate
    if not isinstance(center, list):
        draws = [[estimate] for estimate in draws]
        center = [center]
    kept = {"repeats": np.array_equal(coefficients(draw(2, seed=5)), coefficients(draw(2, seed=5)))}
    for i, control in enumerate(center):
        offsets = [coefficients(controls[i]) - coefficients(control) for controls in draws]
        kept[f"control_{i}"] = np.sqrt(np.mean(np.square(offsets)))
    return kept


def posterior_samples(setup):
    result = analysed(setup)
    return _scatter(
        result, ht.posterior(result, sensitivities=False, test=False, progress=False).sample
    )


def marginal_samples(setup):
    result = analysed(setup)
    return _scatter(result, ht.marginalize(result, peak=True, progress=False).sample)


def discrepancy_samples(setup):
    result = analysed(setup)
    return _scatter(result, ht.discrepancy(result).samples)


@dataclass(frozen=True)
class Question:
    """A function from a Setup to what is kept, and the problems that it is put to."""

    ask: Callable
    problems: tuple[str, ...]
    tolerance: float


QUESTIONS: dict[str, Question] = {}


def add(name, function, problems=MAIN, tolerance=ROUNDING, /, **options):
    QUESTIONS[name] = Question(partial(function, **options), problems, tolerance)


def add_decision(
    function, variant, problems=MAIN, tolerance=ROUNDING, /, *, analysis=None, **options
):
    """Add a question to a result. `covariance=True` stands for the Setup's own."""

    def ask(setup):
        given = dict(options)
        if "covariance" in given:
            given["covariance"] = setup.covariance
        return function(analysed(setup, **analysis or {}), setup, **given)

    add(f"{function.__name__}-{variant}", ask, problems, tolerance)


GAUSS_NEWTON = {"gauss_newton": True}
UNPROJECTED = {"projected": False}
MIXED = ("mixed",)
BOUNDS = ("bounds",)
UNCONVERGED = ("unconverged",)
LARGE = ("large",)

add("invert-default", invert, (*MAIN, "singular", "unregularized"), SOLVERS)
add("invert-steps", first_steps, MAIN, SOLVERS)
add("invert-euclidean", first_steps, BOUNDS + UNCONVERGED, SOLVERS, norm="euclidean")
add("linearize-start", linearize)

add("analyze-default", analyze, ALL)
add("analyze-details", details, ALL)
add("analyze-updates", updates, ("unconverged", "indefinite"))
add("analyze-randomized", analyze, eigensolver="randomized", seed=2)
add("analyze-gauss_newton", analyze, gauss_newton=True)
add("analyze-unprojected", analyze, projected=False)
add("analyze-alpha", analyze, UNCONVERGED, lambda_min=5.0, alpha=0.05)
add("analyze-replay", analyze, ("unregularized",), engine="replay")
add("analyze-at_threshold", at, (*MAIN, "unregularized"), lambda_min=0.3)
add("analyze-at_rank", at, MIXED + BOUNDS, rank=2)

add_decision(verify, "default", ALL, SOLVERS)
add_decision(verify, "step", BOUNDS, SOLVERS, step=0.3, analysis=UNPROJECTED)
add_decision(refine, "default", MAIN, SOLVERS)

add_decision(choose_weight, "discrepancy", (*MAIN, "unregularized"), SOLVERS)
add_decision(choose_weight, "lcurve", MAIN, SOLVERS, rule="lcurve")
add_decision(choose_weight, "evidence", (*MAIN, "singular"), SOLVERS, rule="evidence")
add("choose_weight-from_start", choose_weight_from_start, BOUNDS, SOLVERS)

add_decision(global_indices, "default", (*MAIN, "unregularized"), SOLVERS)
add_decision(global_indices, "covariance", MIXED + BOUNDS, SOLVERS, covariance=True, seed=4)

add_decision(predict, "default", ALL)
add_decision(predict, "projected", MIXED + BOUNDS, projected=True, quantities=["mean"])
add_decision(predict, "unprojected", UNCONVERGED, projected=False)
add_decision(predict, "exact", ALL, SOLVERS, exact=True)

add_decision(forecast, "default", ALL)
add_decision(forecast, "projected", MIXED + BOUNDS, projected=True, quantities=["mean"])
add_decision(forecast, "unprojected", UNCONVERGED, projected=False)
add_decision(forecast, "gauss_newton", MIXED, analysis=GAUSS_NEWTON)

add_decision(budget, "default", ALL)
add_decision(budget, "covariance", covariance=True, measure=2, measurement_error=0.5)
add_decision(budget, "projected", MIXED, projected=True, deviations=0.05)
add_decision(budget, "unprojected", projected=False)
add_decision(budget, "residual_variance", ("bounds", "unregularized"), residual_variance=True)

add_decision(posterior, "default", ALL, sensitivities=False)
add_decision(posterior, "covariance", covariance=True, sensitivities=False, tolerance=1e-3)
# These are differences between runs of the model, so they feel its solver's tolerance.
add_decision(posterior, "sensitivities", (*MAIN, "unregularized"), SOLVERS)
add_decision(posterior, "gauss_newton", MIXED, analysis=GAUSS_NEWTON, sensitivities=False)
add("posterior-rough", rough, LARGE, TRUNCATION, ask=partial(posterior, sensitivities=False))
add("posterior-samples", posterior_samples, ALL, SAMPLING)

add_decision(influence, "default", ALL)
add_decision(influence, "projected", MIXED, projected=True, quantities=["mean"])
add_decision(influence, "unprojected", projected=False)

add_decision(marginalize, "default", ALL, SOLVERS)
add_decision(marginalize, "covariance", MAIN, SOLVERS, covariance=True)
add_decision(marginalize, "exact", (*MAIN, "unregularized"), SOLVERS, exact=True)
add("marginalize-rough", rough, LARGE, TRUNCATION, ask=marginalize)
add("marginalize-samples", marginal_samples, MAIN, SAMPLING)

add_decision(place_sensors, "default", ALL)
add_decision(place_sensors, "quantity", quantity="mean", covariance=True)
add_decision(place_sensors, "information", criterion="information", by_station=True)

add_decision(discrepancy, "default", ALL)
add_decision(discrepancy, "list", runs="list", length=0.3, roughness=0.2, projected=False)
add_decision(discrepancy, "function", runs="function", size=2.0)
add("discrepancy-samples", discrepancy_samples, MAIN, SAMPLING)


def questions_of(problem):
    return [name for name, question in QUESTIONS.items() if problem in question.problems]


def answer(problem, question):
    """Return the answer as plain data, with Python's warnings; or else the refusal."""
    setup = SETUPS[problem]
    inverted(setup)  # so that what it warns of does not fall to the first question
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            kept = QUESTIONS[question].ask(setup)
        except ht.HDSAError as error:
            kept = {"refusal": str(error), "is_input_error": isinstance(error, ht.InputError)}
    kept["python_warnings"] = [str(w.message) for w in caught if w.category is RuntimeWarning]
    return plain(kept)
