"""The uncertainty of the weight of R and of the level of the noise, checked against the problem."""

from __future__ import annotations

from dataclasses import dataclass

from hdsa_tape import validation
from hdsa_tape.analysis.phrases import listed
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError, OptionError
from hdsa_tape.uncertainty.data import count_data


@dataclass(frozen=True)
class Scales:
    """The standard deviations of ln(weight of R) and ln(noise), and the number of readings."""

    weight: float
    noise: float
    readings: int


def scales_of(
    result: Result, weight: object, noise: object, data_count: object, *, peak: bool
) -> Scales:
    """Check the arguments, and refuse a scale that has no meaning here."""
    of_weight = validation.optional(validation.nonnegative, "weight_deviation", weight) or 0.0
    of_noise = validation.optional(validation.nonnegative, "noise_deviation", noise) or 0.0
    count = validation.optional(validation.whole, "data_count", data_count, 1)
    if peak and (of_weight or of_noise):
        raise InputError(
            "The joint peak says nothing of the weight of R or of the level of the noise. Leave "
            "out peak, or their deviations."
        )
    if of_weight and not result.solution.is_regularized:
        raise InputError(
            "There is no regularisation to weigh. If J holds one, pass it as regularization=."
        )
    return Scales(of_weight, of_noise, _readings(result, count) if of_noise else 0)


def _readings(result: Result, given: int | None) -> int:
    """Return n, for a misfit that a larger noise merely divides by its square."""
    fit = result.fit
    if fit is not None and fit.nonlinear:
        raise InputError(
            "J is a nonlinear function of the misfit of Sensors, so a factor on it is no level of "
            "the noise. Leave out noise_deviation."
        )
    if fit is not None and fit.with_loss:
        raise InputError(
            f"Sensors has a loss for {listed(fit.with_loss)}, so a factor on the misfit is no "
            "level of the noise. Leave out noise_deviation, or the loss."
        )
    if fit is not None and fit.own and not fit.is_sum_of_squares:
        raise InputError(
            f"Your own misfit of {listed(fit.own)} is not ½ Σ (residual/σ)², so a factor on it may "
            "be no level of the noise. Leave out noise_deviation."
        )
    if given is not None:
        return given
    if fit is not None and fit.integral:
        raise OptionError(
            "The misfit is an integral over the mesh, whose nodes are no readings. To estimate the "
            "noise, give the number of independent readings that it stands for as {}.",
            ("data_count", None),
        )
    if fit is not None and fit.count:
        return fit.count
    try:
        return count_data(result.solution)
    except OptionError:
        text = "The level of the noise needs the number of readings: pass it as {}."
        raise OptionError(text, ("data_count", None)) from None
