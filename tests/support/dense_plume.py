"""The plume problem as dense matrices, assembled in NumPy with no tape and no UFL."""

from math import factorial

import numpy as np
import scipy.linalg

from hdsa_problems import plume
from hdsa_problems.common import nodes

ROWS = {
    "wind": slice(0, 5),
    "crosswind": slice(5, 6),
    "diffusion": slice(6, 7),
    "decay": slice(7, 8),
    "background": slice(8, 13),
}
NOMINAL = np.zeros(13)


class DensePlume:
    """J = ½ ‖(O c − d)/σ‖² + ½ zᵀ H_R z, with the state c = S(θ) z + c₀(θ).

    Vectors are in the order of the degrees of freedom of `problem`, a plume built on one rank.
    The rows of O, d and σ are those of its observations. `ROWS` places each parameter in θ.
    """

    def __init__(self, problem):
        space = problem.functional.controls[0].control.function_space()
        self.points, cells = nodes(space), space.cell_node_list
        size, dimension = self.points.shape
        data = problem.observations
        self.d, self.sigma = data.value, data.standard_deviation

        # Column i of an inverse holds the affine coefficients of the ith barycentric coordinate.
        corners = np.concatenate([np.ones((*cells.shape, 1)), self.points[cells]], axis=2)
        inverse = np.linalg.inv(corners)
        volume = np.abs(np.linalg.det(corners)) / factorial(dimension)
        gradients = inverse[:, 1:]
        mass = np.multiply.outer(volume, 1 + np.eye(dimension + 1))
        mass /= (dimension + 1) * (dimension + 2)

        def gather(local):
            matrix = np.zeros((size, size), local.dtype)
            np.add.at(matrix, (cells[:, :, None], cells[:, None, :]), local)
            return matrix

        self._advection = lambda speed, axis: gather(
            np.einsum("cik,ck,cj->cij", mass, speed[cells], gradients[:, axis])
        )
        self.W = gather(mass)
        self.K = gather(np.einsum("c,cai,caj->cij", volume, gradients, gradients))
        self.H_R = plume.SMOOTHNESS[dimension] * self.K + plume.SMALLNESS[dimension] * self.W

        self.O = np.zeros((len(data), size))
        for row, point in zip(self.O, data.coordinates, strict=True):
            barycentric = np.append(1, point) @ inverse
            cell = barycentric.min(axis=1).argmax()
            row[cells[cell]] = barycentric[cell]

        # Q = qᵀc, the integral over x = 1, whose facets are equal and of total area 1.
        downwind = np.isclose(self.points[cells, 0], 1)
        on_facets = downwind & (downwind.sum(axis=1) == dimension)[:, None]
        self.q = np.bincount(cells[on_facets], minlength=size) / on_facets.sum()

        F = self.O @ self.state_map()[0] / self.sigma[:, None]
        self.H_M = F.T @ F
        self.H = self.H_M + self.H_R

    def state_map(self, theta=NOMINAL):
        """Return S and c₀."""
        x, y = self.points.T[:2]
        hats = np.maximum(0, 1 - 4 * np.abs(y[:, None] - np.arange(5) / 4))
        wind, crosswind, diffusion, decay, background = (theta[rows] for rows in ROWS.values())
        A = (
            self._advection((0.5 + y) * (1 + 0.1 * hats @ wind), 0)
            + self._advection(np.ones_like(y), 1) * (0.2 + 0.05 * crosswind)
            + self.K * 0.02 * (1 + 0.2 * diffusion)
            + self.W * 0.5 * (1 + 0.2 * decay)
        )
        upwind = np.isclose(x, 0)
        A[upwind] = np.eye(len(x))[upwind]
        S = np.linalg.solve(A, self.W * ~upwind[:, None])
        return S, np.linalg.solve(A, upwind * (0.005 * hats @ background))

    def state(self, z, theta=NOMINAL):
        S, c0 = self.state_map(theta)
        return S @ z + c0

    def objective(self, z, theta=NOMINAL):
        residual = (self.O @ self.state(z, theta) - self.d) / self.sigma
        return (residual @ residual + z @ self.H_R @ z) / 2

    def gradient(self, z, theta=NOMINAL):
        S, c0 = self.state_map(theta)
        return (self.O @ S).T @ ((self.O @ (S @ z + c0) - self.d) / self.sigma**2) + self.H_R @ z

    def quantity(self, z, theta=NOMINAL):
        return self.q @ self.state(z, theta)

    def estimate(self, theta=NOMINAL):
        """Return the minimiser of J(·, θ)."""
        S, c0 = self.state_map(theta)
        F = self.O @ S / self.sigma[:, None]
        return np.linalg.solve(F.T @ F + self.H_R, F.T @ ((self.d - self.O @ c0) / self.sigma))

    def derivative(self, function):
        """Return the derivative of a function of θ at 0, by complex steps, with θ's axis last."""
        return np.stack([function(1e-30j * e).imag / 1e-30 for e in np.eye(13)], axis=-1)

    def B(self, z):
        return self.derivative(lambda theta: self.gradient(z, theta))

    def eigenpairs(self, lambda_min=1.0):
        """Return the λ ≥ λ_min of H_M v = λ H_R v, descending, and V with VᵀH_R V = I."""
        eigenvalues, V = scipy.linalg.eigh(self.H_M, self.H_R, subset_by_value=(lambda_min, np.inf))
        return eigenvalues[::-1], V[:, ::-1]

    def changes(self, lambda_min=1.0):
        """Return P D = −V Vᵀ H_R H⁻¹ B at the estimate, or D itself if λ_min is None."""
        D = -np.linalg.solve(self.H, self.B(self.estimate()))
        if lambda_min is None:
            return D
        _, V = self.eigenpairs(lambda_min)
        return V @ (V.T @ self.H_R @ D)

    def indices(self, lambda_min=1.0):
        """Return the indices and the set indices, by name."""
        scaled = scipy.linalg.cholesky(self.W) @ self.changes(lambda_min)
        return (
            {name: np.linalg.norm(scaled[:, rows], axis=0) for name, rows in ROWS.items()},
            {name: np.linalg.norm(scaled[:, rows], 2) for name, rows in ROWS.items()},
        )
