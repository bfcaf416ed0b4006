"""An optimality system of whole matrices, so that a dense model can have a factor. One rank."""

from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hdsa_tape.objective.optimality_system import FactorCost
from hdsa_tape.objective.proxy import ProxyPoint


class DenseFactor:
    error = 1e-12
    is_exact = True

    def __init__(self, matrix, free, has_diagonal):
        self.lu, self.free, self.has_diagonal = linalg.lu_factor(matrix), free, has_diagonal

    def solve(self, loads, *, refine=True):
        solved = np.zeros(loads.shape)
        solved[self.free] = linalg.lu_solve(self.lu, loads[self.free])
        return solved

    def log_determinant(self):
        return float(np.log(np.abs(np.diag(self.lu[0]))).sum())

    def inverse_diagonal(self):
        return np.diag(self.solve(np.eye(len(self.free)))).copy() if self.has_diagonal else None


class DenseSystem:
    cost = FactorCost(factorization=100.0, solve=1.0, action=1e6, nbytes=1e6)

    def __init__(self, point, has_diagonal):
        self.free = np.ones(len(point.z), bool) if point.free is None else point.free > 0
        self.has_diagonal = has_diagonal
        columns = np.eye(len(point.z))[:, self.free]
        self.misfit = point.misfit_hessian(columns)[self.free]
        self.prior = point.regularization.apply(columns)[self.free]

    def factorize(self, weight=1.0, *, rough=False):
        return DenseFactor(self.misfit + weight * self.prior, self.free, self.has_diagonal)

    def negative_count(self, weight=1.0):
        _, blocks, _ = linalg.ldl(self.misfit + weight * self.prior)
        return int(np.sum(linalg.eigvalsh_tridiagonal(np.diag(blocks), np.diag(blocks, 1)) < 0))

    def regularization_factor(self):
        return DenseFactor(self.prior, self.free, self.has_diagonal)

    def blended(self, other, share):
        blend = copy(self)
        blend.misfit = (1 - share) * self.misfit + share * other.misfit
        return blend

    def restricted(self, free):
        fewer = copy(self)
        kept = np.ix_(free[self.free] > 0, free[self.free] > 0)
        fewer.free = self.free & (free > 0)
        fewer.misfit = self.misfit[kept]
        fewer.prior = self.prior[kept]
        return fewer

    def regularization_log_determinant(self):
        return float(np.linalg.slogdet(self.prior)[1])


@dataclass(frozen=True, eq=False)
class WithSystem(ProxyPoint):
    """Without `has_diagonal`, it is like a system that is too large for a selected inversion."""

    has_diagonal: bool = True

    def optimality_system(self):
        return DenseSystem(self.inner, self.has_diagonal)
