"""What the numerical methods that decisions share say of themselves, as notes."""

from __future__ import annotations

from collections.abc import Sequence

from hdsa_tape.analysis import correlated
from hdsa_tape.analysis.derivative import Derivative, is_minimizer
from hdsa_tape.analysis.map_gap import gap_notes
from hdsa_tape.analysis.phrases import called, percent
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.tried import Trial
from hdsa_tape.json_values import from_json
from hdsa_tape.linalg.space import Array
from hdsa_tape.notes import Note
from hdsa_tape.uncertainty.laplace import Laplace
from hdsa_tape.uncertainty.variance import Resolution, UncertaintyMap

_SPELLED_OUT = 4
_VISIBLE = 0.005  # of a standard deviation


def of_estimate(result: Result) -> list[Note]:
    """Warn of an estimate that is not the mode of its posterior."""
    if is_minimizer(result):
        return []
    text = "The result's estimate does not minimise J, as this assumes. Invert further."
    return [Note(text, warns=True, code="unconverged")]


def of_noise(
    result: Result, what: str = "The standard deviations, and the noise's part in them, rest"
) -> list[Note]:
    """Warn that `what`, a subject with its verb, rests on a noise that is in doubt."""
    return [*_of_scale(result, what), *_of_correlation(result, what)]


def of_residual_variance(result: Result) -> list[Note]:
    """Warn of those doubts about the noise that no one factor on it would settle."""
    what = "The residual variance, and all that it scales, rests"
    if result.fit and result.fit.is_uneven:
        return of_noise(result, what)
    return _of_correlation(result, what)


def _of_scale(result: Result, what: str) -> list[Note]:
    """Warn that `what` rests on a misfit of the wrong scale."""
    fit = result.fit
    if fit is None or not (caveat := fit.caveat()):
        return []
    text = f"{caveat.text}. {what} on the misfit being {fit.proper_misfit} over the readings."
    return [Note(text, warns=True, code=caveat.code)]


def _of_correlation(result: Result, what: str) -> list[Note]:
    """Warn that `what` rests on a noise that is less correlated than the residuals look."""
    fit = result.fit
    if fit is None or not fit.correlations:
        return []
    noise = (
        "correlated only as stated" if any(x.stated for x in fit.correlations) else "independent"
    )
    text = (
        f"{correlated.observation(fit.correlations)}. {what} on the noise being {noise}, and may "
        f"be far off if it is not. To allow for that, {fit.remedy}."
    )
    return [Note(text, warns=True, code="correlated_residuals")]


def of_trial(result: Result) -> list[Note]:
    """Warn that the leading effect failed at its stated size, so that a linear spread is rough."""
    trial = from_json(Trial | None, result.diagnostics.get("trial"))
    if trial is None or trial.holds_up_to >= 1 or result.impact is None:
        return []
    parameter = result.impact.parameters[result.impact.number_of(trial.parameter)]
    if not parameter["stated"]:
        return []
    text = (
        f"The effect of {called(parameter)} did not hold when the analysis tried it at the "
        "problem's stated error, so the spread that it causes is rough."
    )
    return [Note(text, warns=True, code="nonlinear")]


def of_region(result: Result) -> list[Note]:
    """Say that a field's standard deviation is not that of the whole mesh."""
    if not any(piece.confined for piece in result.measure.fields):
        return []
    return [Note("A field's rms is taken over the problem's region alone.", code="region")]


def of_map(result: Result, deviation: Array, quoted: Sequence[float]) -> list[Note]:
    """Say if the map of a `deviation` has another rms than is `quoted` for each control."""
    measure = result.measure
    maps = []
    for piece, rms in zip(measure.pieces, quoted, strict=False):
        mapped = measure.map_rms(piece, deviation[piece.rows])
        if mapped is not None:
            maps.append((measure.described(piece), rms, mapped))
    return gap_notes("the standard deviation of {}", maps)


def of_projection(derivative: Derivative, sampled: float) -> list[Note]:
    """Say what standard deviations from the informed directions alone leave out."""
    text = (
        f"This uses {derivative.finding(projected=True)}, and the prior outside that. So its "
        "standard deviations are not those of posterior, which counts all that the data and θ do."
    )
    if sampled:
        text += f" Each unknown's variance is sampled, to {percent(sampled)}."
    return [Note(text, code="projected")]


def of_laplace(laplace: Laplace, sampled: float) -> list[Note]:
    """Say how Γ was computed, given the sampling error of a variance."""
    missed = laplace.gaussian.missed
    name = "Laplace's approximation"
    if laplace.gauss_newton:
        name += ", by Gauss–Newton"
    error = f" The Hessian's inverse is computed to about {missed:.0e}." if missed > 1e-7 else ""
    sentences = [
        f"This is {name}, from {laplace.gaussian.source}.{error}",
        "It takes J for a negative log posterior, with the misfit weighted by the noise.",
    ]
    if sampled:
        sentences.append(f"Each unknown's variance is sampled, to {percent(sampled)}.")
    if laplace.fell_back:
        sentences.append("The whole Hessian is not positive definite here.")
    if laplace.point.free is not None:
        sentences.append("What a bound holds is taken as known.")
    notes = [Note(" ".join(sentences), code="laplace")]
    if missed > laplace.tolerance:
        text = (
            "The spectrum falls slowly, and max_actions left out eigenvalues up to about "
            f"{missed:.2g}. A variance may be off by that share of itself, or more. "
            "Analyse with a larger max_actions."
        )
        notes.append(Note(text, warns=True, code="max_actions"))
    return notes


def of_split(found: UncertaintyMap) -> list[Note]:
    """Say what limits the split of a variance between the prior and the noise."""
    notes = []
    widening = found.widening
    if widening.most > _VISIBLE:
        text = (
            f"At {percent(widening.share)} of the unknowns the residuals leave the estimate less "
            f"certain than the prior alone, by up to {percent(widening.most)} of its standard "
            "deviation, as they can in a nonlinear problem. That excess counts as the noise's."
        )
        notes.append(Note(text, code="wider_than_prior"))
    if found.is_split_rough:
        text = (
            "The split between the prior and the noise is rough, as the misfit curves downwards in "
            "some directions and has no Gauss–Newton Hessian that curves upwards. The total is not "
            "affected."
        )
        notes.append(Note(text, code="rough_split"))
    if found.split_error:
        text = (
            "The noise's share of each unknown's variance is sampled, to about "
            f"{100 * found.split_error:.2g} percentage points."
        )
        notes.append(Note(text, code="split_sampled"))
    return notes


def of_resolution(result: Result, resolution: Resolution) -> list[Note]:
    """Say what the map of resolution shows, and its mean for the leading control."""
    if not resolution.has_prior:
        text = "There is no prior, so the resolution is 1: the data alone fix the estimate."
        return [Note(text, code="resolution")]
    leading = leading_control(result)
    piece = result.measure.pieces[leading]
    label = called(result.measure.described(piece))
    where = "" if piece.is_number else " on average"
    sentences = [
        "The resolution is the share of the prior's variance that the data remove, if θ is right: "
        f"{percent(resolution.means[leading])}{where} for {label}."
    ]
    if resolution.about_mean:
        sentences.append("R leaves a level free, so that variance is taken about the field's mean.")
    if result.solution.point.free is not None:
        sentences.append("It is 0 where a bound holds.")
    if resolution.error:
        sentences.append(f"Its map is sampled, to about {resolution.error:.1g}.")
    return [Note(" ".join(sentences), code="resolution")]


def leading_control(result: Result) -> int:
    """Return the number of the control that the ranking's leader moves most."""
    return worth_a_sentence(result, 0)[0]


def worth_a_sentence(result: Result, quantities: int) -> list[int]:
    """Choose among rows of the controls and then of some quantities.

    The control that the headline speaks of comes first, and one that a bound holds comes last.
    """
    impact = result.impact
    assert impact is not None
    count = len(impact.controls)
    order = impact.order(result.rank)
    leading = impact.leading_control(order[0], result.rank) if order else 0
    controls = sorted(
        range(count), key=lambda c: (impact.controls[c]["standard_error"] == 0, c != leading)
    )
    shown = min(quantities, _SPELLED_OUT - 1)
    return [*controls[: _SPELLED_OUT - shown], *range(count, count + shown)]
