"""A problem file with no mesh, quick enough for any number of runs."""

import math
import os
import signal
import sys
from typing import Literal

from pyadjoint import AdjFloat, Control, ReducedFunctional

from hdsa_tape import InverseProblem, register

TIMES = (0.0, 1.0, 2.0, 3.0, 4.0)


@register("decay")
def decay(
    *, weight: float = 0.01, names: Literal["plain", "awkward"] = "plain", fault: str = ""
) -> InverseProblem:
    """Fit a exp(−k (t + lag)) + offset.

    Parameters
    ----------
    weight
        Of the regularisation.
    names
        How to call the parameters.
    fault
        Raise an exception on the rank of this number.
    """
    if fault and fault == os.environ.get("OMPI_COMM_WORLD_RANK", "0"):
        raise ZeroDivisionError("a fault in the model")
    a, k, lag, offset = AdjFloat(0.5), AdjFloat(2.0), AdjFloat(0.1), AdjFloat(0.05)
    controls, parameters = [Control(a), Control(k)], [Control(lag), Control(offset)]
    misfit = sum(
        (a * math.e ** (-k * (t + lag)) + offset - 3 * math.exp(-0.4 * t)) ** 2 for t in TIMES
    )
    penalty = weight * (a**2 + k**2)
    labels = ("lag", "offset") if names == "plain" else ("=1+1", '<script>é,"')
    return InverseProblem(
        ReducedFunctional(misfit + penalty, controls),
        regularization=penalty,
        parameters=dict(zip(labels, parameters, strict=True)),
    )


def _stop_at_a_rename(event, arguments, seen=[]):  # noqa: B006
    """DECAY_STOP="KILL state.npz 3" has this process signalled before that file's third rename."""
    name, file, turn = os.environ["DECAY_STOP"].split()
    if event == "os.rename" and str(arguments[1]).endswith(file):
        seen.append(file)
        if len(seen) == int(turn):
            os.kill(os.getpid(), getattr(signal, f"SIG{name}"))


if "DECAY_STOP" in os.environ:
    sys.addaudithook(_stop_at_a_rename)
