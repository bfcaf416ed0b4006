"""How `marginalize` came to its answer, as plain data, and what there is to say of that."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from hdsa_tape.analysis.phrases import counted, figure, listed
from hdsa_tape.decisions import learned
from hdsa_tape.notes import Note

NOTICEABLE = 0.5
"""A change of the objective that counts: what one standard deviation in one direction costs."""

PEAK = (
    "The joint peak of z and θ is what the data say of θ only if the model is linear in both. "
    "Otherwise it favours any θ at which a smaller z fits the data."
)

EARLIER_PEAK = Note(
    f"This answer is the joint peak, as an earlier release found it. {PEAK} Run marginalize again "
    "to integrate z out.",
    warns=True,
    code="earlier_peak",
)

UNTESTED = Note(
    "Whether these intervals hold has not been tested. posterior tests the normal approximation of "
    "the estimate made with θ fixed, and sample_posterior with parameters=True does without one.",
    code="untested",
)

_SLIGHT = 0.2  # standard deviations


@dataclass(frozen=True)
class JointIteration:
    """How the search for the joint peak ended."""

    converged: bool
    message: str

    def notes(self, labels: Mapping[str, str]) -> Iterator[Note]:
        """Say so."""
        if self.converged:
            text = f"This is the joint peak, the minimiser of J + ½ θᵀΣ⁻¹θ. {self.message}"
            yield Note(text, code="method")
        else:
            yield Note("This is the last iterate on the way to the joint peak.", code="method")
            yield Note(self.message, True, "joint_unconverged")
        yield Note(PEAK, code="peak")
        yield UNTESTED


@dataclass(frozen=True)
class JointStep:
    """By how much one Newton step lowered the objective, and by how much it should have."""

    gained: float
    promised: float
    clipped: bool

    def notes(self, labels: Mapping[str, str]) -> Iterator[Note]:
        """Say so."""
        text = "This is one Newton step from the estimate with θ fixed, towards the joint peak."
        yield Note(text, code="method")
        yield Note(PEAK, code="peak")
        yield UNTESTED
        if not abs(self.gained - self.promised) <= NOTICEABLE:
            verb = "lowers" if self.gained > 0 else "raises"
            text = (
                "The model is not linear over this step, which should lower the objective by "
                f"{self.promised:.3g} and {verb} it by {abs(self.gained):.3g}. "
                "Use exact=True (--exact)."
            )
            yield Note(text, True, "nonlinear")
        if self.clipped:
            text = "The step crosses a bound, and was cut there. Use exact=True."
            yield Note(text, True, "active_set")


@dataclass(frozen=True, kw_only=True)
class Integration:
    """How the search for the marginal's maximum ended. Lengths are in standard deviations.

    Attributes
    ----------
    remaining, unsettled
        The step of θ that it could not take, and that of z which the last inversion left.
    is_minimum
        Whether F curves upwards in all directions there.
    is_blurred
        Whether the model is solved too roughly for differences of the determinant.
    is_linear, is_held
        Whether J is quadratic in z without bounds, and whether a bound holds an entry.
    directions
        In how many the curvature of the determinant was taken, unless those are all.
    sampling_error
        What sampling the determinant's gradient may have moved an entry of θ by.
    held, normalized
        The parameters that multiply a misfit: those that were held fixed, and those of which J
        holds a further term.
    prior_is_rough, least_moves
        Whether an uncertain input changes an R that is not quadratic, or the least value of R.
    """

    steps: int
    runs: int
    exact: bool
    remaining: float
    unsettled: float
    is_minimum: bool
    is_blurred: bool
    is_linear: bool
    is_held: bool
    directions: int | None
    sampling_error: float
    held: list[str]
    normalized: list[str]
    prior_is_rough: bool
    least_moves: bool

    def notes(self, labels: Mapping[str, str]) -> Iterator[Note]:
        """Say so."""
        yield Note(self._method(), code="method")
        yield UNTESTED
        yield from self._of_search()
        yield from self._of_model(labels)

    def _method(self) -> str:
        how = "by Laplace's approximation"
        if self.is_linear:
            how = "exactly, as J is quadratic in z"
        if self.is_held:
            how = "by Laplace's approximation, over the entries that no bound holds"
        sentences = [
            f"z is integrated out {how}. The marginal that is left is taken as normal about its "
            f"maximum. Finding that took {counted(self.steps, 'step')} and "
            f"{counted(self.runs, 'run')} of the model."
        ]
        if self.directions is not None:
            sentences.append(
                "The curvature of the integral's determinant is counted in the "
                f"{counted(self.directions, 'direction')} of θ that matter most."
            )
        if self.sampling_error >= 0.01:
            sentences.append(
                "The determinant is partly sampled, which gives each result for θ a standard "
                f"error of up to {figure(self.sampling_error, 1)} of its standard deviation."
            )
        return " ".join(sentences)

    def _of_search(self) -> Iterator[Note]:
        if self.remaining > _SLIGHT:
            text = (
                f"The search stopped {figure(self.remaining, 2)} standard deviations short of the "
                "marginal's maximum, so its results may be off by that much or more. The marginal "
                "may be far from normal: state smaller deviations, or use sample_posterior."
            )
            yield Note(text, True, "marginal_unconverged")
        if self.unsettled > _SLIGHT:
            text = (
                "The last inversion did not converge: the estimate is "
                f"{figure(self.unsettled, 2)} standard deviations from the minimiser."
            )
            yield Note(text, True, "unconverged")
        if not self.is_minimum:
            text = (
                "The marginal is flat or has a dip here, so it is far from normal. Along that "
                "direction the stated deviations stand in for what it would give."
            )
            yield Note(text, True, "saddle")
        if self.is_blurred:
            text = (
                "The model is solved too roughly for the curvature of the determinant, so the "
                "standard deviations may be off. Tighten the tolerances of its solvers."
            )
            yield Note(text, True, "blurred")
        if self.sampling_error > 1.5 * _SLIGHT:
            remedy = "" if self.exact else " exact=True (--exact) takes more samples."
            text = f"The determinant's sampling error is too large to neglect.{remedy}"
            yield Note(text, True, "sampled")

    def _of_model(self, labels: Mapping[str, str]) -> Iterator[Note]:
        if self.held:
            text = (
                f"Held fixed, and taken as exact: {listed([labels[name] for name in self.held])}. "
                f"It {learned.WEIGHS_MISFIT}. To estimate the noise, give noise_deviation "
                "(--noise-deviation), or add n ln σ to the misfit of n readings."
            )
            yield Note(text, True, "scales_misfit")
        yield from learned.of_normalized(self.normalized, labels)
        if self.prior_is_rough:
            text = (
                "R is not quadratic, and is normalised as if it were. So what is found of its "
                "weight, or of a parameter in it, is rough."
            )
            yield Note(text, True, "prior_not_normal")
        if self.least_moves:
            text = (
                "The least value of R changes with θ, and that counts as evidence about θ. If R "
                "holds the logarithm of its own normalising constant, take that out: it is added."
            )
            yield Note(text, True, "theta_in_prior")


def not_integrated(cause: str) -> Note:
    """Warn that the joint peak stands in for a marginal that could not be found."""
    text = (
        f"This is the joint peak, and not the marginal. {cause} For the marginal, use "
        "sample_posterior with parameters=True."
    )
    return Note(text, True, "not_integrated")
