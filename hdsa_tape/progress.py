"""Progress of long work: a bar on a terminal, a few plain lines in a log file."""

from __future__ import annotations

import logging
import math
import sys
from time import monotonic

from tqdm import tqdm

from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.ranks import is_root

_DELAY = 0.5  # seconds before the bar appears, so that quick work prints nothing
_LOG_PAUSE = 3.0  # the fewest seconds between two lines of a log
_LOG_SILENCE = 300.0  # the most, however slowly the work advances


def convergence(first: float, current: float, target: float) -> float:
    """Return the fraction done by a residual that falls from `first` to `target`.

    Newton's and Krylov methods gain digits ever faster: here, as the square of the time.
    """
    if current <= target:
        return 1.0
    if not (0 < target < current < first < math.inf):
        return 0.0
    return math.sqrt(math.log(first / current) / math.log(first / target))


class Progress:
    """Show on stderr how far some work has come, and the time left. Use it in a `with`.

    Nothing here communicates, so ranks need not call it alike. Ctrl-C takes effect at an update.

    Parameters
    ----------
    label
        What is being done.
    enabled
        Whether to print. Only rank 0 of the whole job ever does.
    delay
        The seconds for which to print nothing.
    """

    def __init__(self, label: str, *, enabled: bool = True, delay: float = _DELAY) -> None:
        self._label = label
        self._enabled = enabled and is_root()
        self._start = monotonic()
        self._logged_at = self._start + delay - _DELAY
        self._fraction = 0.0
        self._logged_fraction = -math.inf
        self._bar: tqdm | None = None
        if self._enabled and sys.stderr.isatty():
            self._bar = tqdm(
                total=1.0,
                desc=label,
                bar_format="{desc} {percentage:3.0f}% |{bar:8}| {unit}",
                unit="",
                delay=delay,
                miniters=0,
                dynamic_ncols=True,
                leave=False,
            )

    def update(self, fraction: float | None, text: str = "") -> None:
        """Report the fraction done (None if unknown; it never goes back) and a short status."""
        stop_if_interrupted()
        if not self._enabled:
            return
        if fraction is not None and math.isfinite(fraction):
            self._fraction = min(max(fraction, self._fraction), 1.0)
        now = monotonic()
        status = ", ".join(filter(None, [self._times(now - self._start), text]))
        if self._bar is not None:
            self._bar.unit = status
            self._bar.n = self._fraction
            self._bar.update(0)
            return
        advanced = self._fraction >= self._logged_fraction + 0.1
        if now - self._logged_at >= (_LOG_PAUSE if advanced else _LOG_SILENCE):
            self._logged_at = now
            self._logged_fraction = self._fraction
            print(f"{self._label} {self._fraction:.0%}: {status}", file=sys.stderr, flush=True)

    def _times(self, elapsed: float) -> str:
        if self._fraction < 0.01:
            return f"{tqdm.format_interval(elapsed)} spent"
        return f"about {tqdm.format_interval(elapsed * (1 / self._fraction - 1))} left"

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def say(message: str) -> None:
    """Log a warning on one rank: something to hear of, though no reason to stop."""
    if is_root():
        logging.getLogger("hdsa_tape").warning(message)
