"""The options of an analysis."""

from __future__ import annotations

from dataclasses import dataclass

from hdsa_tape.aliases import Record
from hdsa_tape.curvature.eigensolvers import Eigensolver

TOLERANCE = 3e-9


@dataclass(frozen=True)
class Settings:
    """Those of `analyze` that serve any other point of the same problem too, already checked."""

    lambda_min: float = 1.0
    eigensolver: str | Eigensolver = "auto"
    lambda_floor: float | None = None
    projected: bool | None = None
    gauss_newton: bool = False
    alpha: float | None = None
    tolerance: float = TOLERANCE
    max_actions: int | None = None
    seed: int = 0

    @property
    def floor(self) -> float:
        """The lowest threshold down to which eigenpairs are converged."""
        return min(self.lambda_floor or self.lambda_min, self.lambda_min)

    @property
    def basis_method(self) -> str:
        """The name of what finds the eigenpairs, if those are kept. A user's own is "user"."""
        if not isinstance(self.eigensolver, str):
            return "user"
        return "randomized" if self.eigensolver == "randomized" else "lanczos"

    def as_record(self, method: str) -> Record:
        """Return them as plain data, with the method that was used as the `eigensolver`."""
        return vars(self) | {"eigensolver": method}
