"""A correlation that the residuals show, as plain data, and what is said of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from hdsa_tape.analysis.phrases import figure, listed


@dataclass(frozen=True)
class Correlated:
    """The residuals of one quantity, which are more alike than their stated noise explains.

    Attributes
    ----------
    quantity
        Its name, as `Sensors` was given it.
    in_time
        Whether that is in time at each station. If not, it is in space at each time.
    neighbours
        The correlation of neighbouring residuals, after any that is stated has been taken out.
    scale, share
        The `time` or the `length`, and the `share`, of the `Correlation` that would explain them.
    factor
        How many times the stated σ that noise would be; 1 unless it is clearly more.
    absorbed
        Whether it shows only once one allows for the part that the fit takes for signal. An
        overstated σ then explains the residuals as well.
    stated
        Whether the quantity has a correlation stated already.
    """

    quantity: str
    in_time: bool
    neighbours: float
    scale: float
    share: float
    factor: float
    absorbed: bool
    stated: bool

    @property
    def where(self) -> str:
        return "in time" if self.in_time else "in space"

    @property
    def argument(self) -> str:
        """The `Correlation` to pass, as Python."""
        name = "time" if self.in_time else "length"
        return f"Correlation({name}={figure(self.scale, 2)}, share={self.share:g})"


def observation(found: Sequence[Correlated]) -> str:
    """Say what the residuals show. Those that are `absorbed` need not be correlated at all."""
    plain = [one for one in found if not one.absorbed]
    absorbed = [one for one in found if one.absorbed]
    sentences = []
    if plain:
        names, where = _named(plain)
        sentences.append(f"The residuals of {names} look correlated{where}")
    if absorbed:
        names, where = _named(absorbed)
        sentences.append(
            f"The residuals of {names} are smaller than the stated noise would leave them, so "
            f"either σ is overstated or the errors are correlated{where}"
        )
    return ". ".join(sentences)


def _named(found: Sequence[Correlated]) -> tuple[str, str]:
    """Return the quantities, and what follows the word "correlated"."""
    beyond = ", beyond what is stated" if any(one.stated for one in found) else ""
    if len({one.where for one in found}) == 1:
        return listed([one.quantity for one in found]), f" {found[0].where}{beyond}"
    return listed([f"{one.quantity} ({one.where})" for one in found]), beyond


def warning(
    found: Sequence[Correlated], advice: str, *, is_regularized: bool, is_close: bool
) -> str:
    """Say what was seen and what it may mean, with the `advice` of `remedy`.

    `is_close` says that χ² is low. What the prior holds back of the signal then stands out.
    """
    plain = [one for one in found if not one.absorbed]
    absorbed = [one for one in found if one.absorbed]
    sentences = []
    if plain:
        most = "up to " if len(plain) > 1 else ""
        others = "the model is wrong,"
        if is_regularized:
            others += " the regularisation is too strong,"
        if is_regularized and is_close:
            others += " σ is overstated,"
        sentences += [
            f"{observation(plain)}: neighbours have a correlation of "
            f"{most}{max(one.neighbours for one in plain):.2f}.",
            f"Either {others} or the noise is correlated.",
        ]
    if absorbed:
        sentences += [
            f"{observation(absorbed)}.",
            "The residuals cannot tell which. An overstated σ makes standard errors too large.",
        ]
    sentences += [
        "If the noise is correlated, the fit takes part of it for signal, and standard errors can "
        "be several times too small, above all those of means and totals.",
        f"To allow for that, {advice}.",
        "Those numbers are rough, so prefer what you know of the instrument.",
    ]
    if any(one.stated for one in found):
        sentences.append("Check too that the stated length or time is in the model's units.")
    return " ".join(sentences)


def remedy(found: Sequence[Correlated], is_sole: bool, stated: int) -> str:
    """Say what to pass; `is_sole` if there is one quantity. So many have a correlation `stated`."""
    argument = found[0].argument
    if not is_sole:
        argument = "{" + ", ".join(f"{one.quantity!r}: {one.argument}" for one in found) + "}"
    text = f"give Sensors correlation={argument}"
    if any(one.stated for one in found):
        text += " instead"
    if stated > sum(one.stated for one in found):
        text += ", keeping those of the other quantities"
    larger = [one for one in found if one.factor > 1]
    if larger:
        each = [f"of {one.quantity} by {figure(one.factor, 2)}" for one in larger]
        text += f", and multiply the σ {listed(each, len(each))}"
    return text
