"""What a fit leaves in its residuals of the noise and of the signal, wave by wave.

The fit is taken as a filter that takes the share a(k) of the data's wave of wavenumber k. Noise of
the spectrum S then leaves (1 − a)² S, and a signal that is drawn from the prior leaves a (1 − a).
Each is returned as its part of ½ E (rᵢ − rⱼ)², at some lags between the readings.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import betainc, expit, j0

from hdsa_tape.linalg.space import Array
from hdsa_tape.observations.noise.kriging import matern

_BANDS = 160


class Leftovers:
    """A fit that takes the share `absorbed` of all the waves up to the wavenumber `highest`.

    With u the share of those waves that are longer than k, a = 1/(1 + (u/u₀)^sharpness).
    """

    def __init__(
        self, dimension: int, highest: float, absorbed: float, sharpness: float, lags: Array
    ) -> None:
        self._dimension = dimension
        self._lags = lags
        edges = np.append(0.0, np.geomspace(absorbed / 100, 1, _BANDS))
        middles = (edges[1:] + edges[:-1]) / 2
        self._widths = np.diff(edges)
        self._edges = highest * edges ** (1 / dimension)

        def taken(log_u0: float) -> Array:
            return expit(sharpness * (log_u0 - np.log(middles)))

        self._taken = taken(brentq(lambda x: taken(x) @ self._widths - absorbed, -50, 50))
        phases = highest * middles[:, None] ** (1 / dimension) * lags
        correlation = (np.cos, j0, lambda x: np.sinc(x / np.pi))[dimension - 1]
        self._halves = 1 - correlation(phases)

    def of_signal(self) -> Array:
        return (self._widths * self._taken * (1 - self._taken)) @ self._halves

    def of_independent(self) -> Array:
        """Return that of independent noise of variance 1."""
        return 1 - self._lost(self._widths)

    def of_correlated(self, scales: Array, in_time: bool) -> Array:
        """Return a row for each length or time of a correlated noise of variance 1."""
        d = self._dimension
        lags = self._lags / scales[:, None]
        if in_time:
            nu = 0.5
            kappa = 1 / scales[:, None]
            correlation = np.exp(-lags)
        else:
            nu = 2 - d / 2
            kappa = math.sqrt(8 * nu) / scales[:, None]
            correlation = matern(lags, d)
        # The variance below each wavenumber, where the spectrum is (κ² + k²)^−(ν + d/2).
        below = betainc(d / 2, nu, self._edges**2 / (kappa**2 + self._edges**2))
        aliased = (1 - below[:, -1:]) * self._widths
        return 1 - correlation - self._lost(np.diff(below) + aliased)

    def _lost(self, variances: Array) -> Array:
        """Return what the fit takes of a noise with these variances in the bands."""
        return (variances * self._taken * (2 - self._taken)) @ self._halves
