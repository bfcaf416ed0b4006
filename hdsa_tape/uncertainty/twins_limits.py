"""The distances at which the verdict changes. A stored answer reads them without Firedrake.

On Aristoff and Bangerth's model the distance is close to the worst error of a posterior mean, in
standard deviations. The limits come from there.
"""

from typing import Literal

Verdict = Literal["holds", "roughly", "fails"]

HOLDS = 0.15
FAILS = 0.5
