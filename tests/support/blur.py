"""A dense, nonlinear deblurring problem with bounds, and SciPy's answer to it."""

import numpy as np
from scipy import optimize

from support.dense import DenseModel, DensePoint, Derivatives, part

KINDS = ("mass", "tikhonov", "seminorm", "matern", "total variation")


class Point(DensePoint):
    """R has no parameter."""

    @property
    def regularization_gradient(self):
        return self.model.penalty(self.z)[1]

    def regularization_couplings(self, block):
        return np.zeros((3, block.shape[1]))

    def regularization_mixed(self, block):
        return 0 * self.z[:, None] * block[:1]


class Blur(DenseModel):
    """Infer z from blurred values of exp(z), or of z. θ adds a gain, an offset and a trend."""

    def __init__(
        self, kind="tikhonov", size=60, bounds=None, *, weight=1.0, unit=1.0, linear=False
    ):
        self.kind, self.strength, self.unit, self.linear, self.runs = kind, weight, unit, linear, 0
        x, self.places = np.linspace(0, 1, size), np.linspace(0, 1, 20)
        self.forward = np.exp(-60 * (self.places[:, None] - x) ** 2) * 100 / size
        noise = 0.1 * np.random.default_rng(0).standard_normal(20)
        truth = np.clip(1.3 * np.sin(6 * x), -1, 1)
        self.measured = self.forward @ (truth if linear else np.exp(truth)) + noise
        self.slopes = np.diff(np.eye(size), axis=0) * size
        mass = (4 * np.eye(size) + np.eye(size, k=1) + np.eye(size, k=-1)) / (6 * size)
        stiffness = self.slopes.T @ self.slopes / size
        operator = mass + 0.02 * stiffness
        self.matrix = {
            "mass": 10 * mass,
            "tikhonov": mass + 0.3 * stiffness,
            "seminorm": 0.3 * stiffness,
            "matern": size * operator @ operator,
        }.get(kind)
        parameters = [part("gain", 1), part("drift", 2)]
        forecasts = {"mean": lambda z, theta: (z.mean(), 0 * z + 1 / size, np.zeros(3))}
        super().__init__(self._derivatives, 0 * x, parameters, mass=mass, forecasts=forecasts)
        self.bounds = bounds

    def point_type(self, model, z, theta):
        self.runs += 1
        return Point(model, z, theta)

    def penalty(self, z):
        """Return R with its gradient and Hessian."""
        if self.kind is None:
            return 0.0, 0 * z, None
        if self.kind == "total variation":
            s, rows = self.slopes @ z, self.slopes / len(z)
            root = np.sqrt(s**2 + 1)
            terms = root.mean(), rows.T @ (s / root), rows.T / root**3 @ self.slopes
        else:
            terms = z @ self.matrix @ z / 2, self.matrix @ z, self.matrix
        return [self.unit * self.strength * term for term in terms]

    def _derivatives(self, z, theta):
        value, slope, bend = (z, 1 + 0 * z, 0 * z) if self.linear else [np.exp(z)] * 3
        gain, drift = 1 + theta[0], np.column_stack([1 + 0 * self.places, self.places])
        residual = gain * self.forward @ value + drift @ theta[1:] - self.measured
        jacobian, pulled = gain * self.forward * slope, self.forward.T @ residual
        misfit = jacobian.T @ jacobian + np.diag(gain * pulled * bend)
        mixed = jacobian.T @ np.column_stack([self.forward @ value, drift])
        mixed[:, 0] += pulled * slope
        (R, gradient, curvature), w = self.penalty(z), 100 * self.unit
        objective = w * residual @ residual / 2 + R
        return Derivatives(
            objective, w * jacobian.T @ residual + gradient, w * misfit, curvature, w * mixed, R
        )

    def by_scipy(self, theta=(0, 0, 0), start=None):
        """Return L-BFGS-B's outcome, as tight as it gets."""

        def evaluate(z):
            found = self._derivatives(z, np.array(theta, dtype=float))
            return found.objective / self.unit, found.gradient / self.unit

        lower, upper = self.bounds or (None, None)
        bounds = optimize.Bounds(
            -np.inf if lower is None else lower, np.inf if upper is None else upper
        )
        return optimize.minimize(
            evaluate, 0 * self.z if start is None else start, jac=True, method="L-BFGS-B",
            bounds=bounds, options={"ftol": 0, "gtol": 1e-9, "maxfun": 20000, "maxcor": 30},
        )  # fmt: skip
