"""Progress of long work: one line on a terminal or in a notebook, a few plain lines in a log.

A share and a time left are shown only for steps whose number is known. All other work shows the
time spent. The line is renewed wherever Ctrl-C could take effect, as at each Hessian action, so it
stays true between two updates. A thread could do no better: PETSc holds the interpreter's lock.
"""

from __future__ import annotations

import logging
import math
import os
import sys
from collections.abc import Callable
from functools import wraps
from time import monotonic
from typing import ParamSpec, TypeVar

from tqdm import tqdm

from hdsa_tape.interrupts import call_at_pauses, stop_if_interrupted
from hdsa_tape.jupyter import StatusLine, notebook_shell
from hdsa_tape.ranks import is_root

P = ParamSpec("P")
T = TypeVar("T")

_DELAY = 0.5  # seconds before the line appears, so that quick work prints nothing
UNASKED = 10.0
"""The delay for a call that has no `progress` argument to switch it off."""

_REDRAW = 0.1  # the fewest seconds between two drawings on a terminal
_NOTEBOOK_REDRAW = 0.25  # and in a notebook, whose server limits the rate of messages
_LOG_PAUSE = 3.0  # the fewest seconds between two lines of a log
_LOG_SILENCE = 15.0, 300.0  # the range of the most, which grows with the time spent


class Progress:
    """Show what is being done, and for how long. Use it in a `with`.

    One that is opened inside another takes its place for a while. Nothing here communicates, so
    ranks need not call it alike. Ctrl-C takes effect at an update.

    Parameters
    ----------
    label
        What is being done.
    enabled
        Whether to print. Only rank 0 of the whole job ever does.
    delay
        The seconds for which to print nothing. By default, none inside work that is shown already.
    """

    def __init__(self, label: str, *, enabled: bool = True, delay: float | None = None) -> None:
        self.label = label
        self.start = monotonic()
        self.shown_from = self.start + (_DELAY if delay is None else delay)
        self.share: float | None = None
        self._enabled = enabled and is_root()
        self._has_own_delay = delay is not None
        self._text = ""
        self._counting_since = self.start
        self._updated_at = self.start
        self._end: float | None = None
        self._is_overrun = False

    def update(self, share: float | None, text: str = "") -> None:
        """Report a short status, and the steps done over the steps that there are.

        Give None unless both numbers are known: how far a residual has fallen is no share, nor is
        the part of a limit that is used. A share that falls starts a new count.
        """
        if self._enabled:
            self._count(share, monotonic())
            self._text = text
        stop_if_interrupted()

    def _count(self, share: float | None, now: float) -> None:
        if share is None or not 0 < share < 1:  # what follows the last step is not counted
            self.share = None
            self._end = None
        elif share != self.share:
            if self.share is None or share < self.share:
                self._counting_since = self._updated_at
                self._is_overrun = False
            elif self._end is not None and now > self._end:
                self._is_overrun = True  # The steps are too unequal to tell a time by.
            self.share = share
            self._end = self._counting_since + (now - self._counting_since) / share
        self._updated_at = now

    def time_left(self, now: float) -> float | None:
        """Return the seconds that the count suggests, until that estimate has been overrun."""
        if self._end is None or self._is_overrun or self._end - now < 1:
            return None
        return self._end - now

    def line(self, now: float, *, bar: bool) -> str:
        """Return what there is to say at this time."""
        head = self.label
        if self.share is not None:
            head += f" {math.floor(100 * self.share + 1e-9)}%"
            if bar:
                head += tqdm.format_meter(self.share, 1, 0, bar_format=" |{bar:8}|", ascii=True)
        parts = [f"{tqdm.format_interval(now - self.start)} spent"]
        left = self.time_left(now)
        if left is not None:
            parts.append(f"about {tqdm.format_interval(left)} left")
        if self._text:
            parts.append(self._text)
        return f"{head}: {', '.join(parts)}"

    def __enter__(self) -> Progress:
        if self._enabled:
            if not self._has_own_delay:
                self.shown_from = min(work.shown_from for work in [self, *_display.open])
            _display.add(self)
        return self

    def __exit__(self, *_: object) -> None:
        if self._enabled:
            _display.remove(self)


class _Display:
    """The one line of this process, which shows the innermost work that has lasted long enough."""

    def __init__(self) -> None:
        self.open: list[Progress] = []
        self._is_terminal = False
        self._is_notebook = False
        self._status = StatusLine()
        self._process = 0
        self._looked_at = -math.inf
        self._written_at = 0.0
        self._written: tuple[str, int | None, bool] | None = None
        self._width = 0

    def add(self, work: Progress) -> None:
        if not self.open:
            self._is_terminal = sys.stderr.isatty()
            self._is_notebook = notebook_shell() is not None
            self._process = os.getpid()
            self._written_at = work.start
            self._written = None
        self.open.append(work)
        self.renew()

    def remove(self, work: Progress) -> None:
        del self.open[self.open.index(work) :]  # with any that a second Ctrl-C left open
        if self._is_notebook and self._written and not self._due(monotonic()):
            self._written = None
            self._status.show("")
        if self._width:
            self._draw("")
        if self._is_terminal:
            self.renew()

    def at_pause(self) -> None:
        """Renew the line, but seldom: a time loop pauses hundreds of times in one action."""
        now = monotonic()
        if abs(now - self._looked_at) >= _REDRAW / 10:
            self._looked_at = now
            self.renew()

    def _due(self, now: float) -> list[Progress]:
        return [work for work in self.open if now >= work.shown_from]

    def renew(self) -> None:
        if not self.open:
            return
        now = monotonic()
        due = self._due(now)
        if not due or os.getpid() != self._process:  # a forked helper has a copy of this
            return
        work = due[-1]
        tenths = None if work.share is None else math.floor(10 * work.share)
        gist = work.label, tenths, work.time_left(now) is not None
        if now - self._written_at < self._pause(gist, now):
            return
        self._written_at = now
        self._written = gist
        if self._is_notebook:
            self._status.show(work.line(now, bar=False), work.share)
        elif self._is_terminal:
            self._draw(work.line(now, bar=True))
        else:
            print(work.line(now, bar=False), file=sys.stderr, flush=True)

    def _pause(self, gist: tuple[str, int | None, bool], now: float) -> float:
        """Return the seconds that must pass after the last line before this one is written."""
        if self._is_notebook:
            return _NOTEBOOK_REDRAW
        is_news = gist != self._written
        if self._is_terminal:
            return 0.0 if is_news or not self._width else _REDRAW
        if is_news:
            return _LOG_PAUSE
        shortest, longest = _LOG_SILENCE
        has_time_left = gist[2]
        if has_time_left:
            return longest
        return min(max((now - self.open[0].start) / 4, shortest), longest)

    def _draw(self, line: str) -> None:
        """Write over the last line, and leave the cursor where a warning would replace this one."""
        try:
            columns = os.get_terminal_size(sys.stderr.fileno()).columns or 80
        except (OSError, ValueError):
            columns = 80
        line = line[: columns - 1]
        print(f"\r{line.ljust(self._width)}", end="\r", file=sys.stderr, flush=True)
        self._width = len(line)


_display = _Display()
call_at_pauses(_display.at_pause)


def reported(label: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Show the time spent in all of a call, unless it is given `progress=False`.

    Then no phase of it is silent, whether or not that has a `Progress` of its own.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        has_switch = "progress" in (function.__kwdefaults__ or {})

        @wraps(function)
        def call(*arguments: P.args, **keywords: P.kwargs) -> T:
            wanted = keywords.get("progress", True) is True
            with Progress(label, enabled=wanted, delay=None if has_switch else UNASKED):
                return function(*arguments, **keywords)

        return call

    return decorate


def say(message: str) -> None:
    """Log a warning on one rank: something to hear of, though no reason to stop."""
    if is_root():
        logging.getLogger("hdsa_tape").warning(message)
