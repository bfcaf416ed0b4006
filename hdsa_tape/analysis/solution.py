"""An estimate with its model: all that a decision needs beside the result's `curvature`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from hdsa_tape.aliases import Covariances, Deviations, Estimate, Norm
from hdsa_tape.analysis.measure import Measure
from hdsa_tape.analysis.settings import Settings
from hdsa_tape.analysis.updates import FirstOrderUpdate
from hdsa_tape.errors import InputError
from hdsa_tape.inversion.search import MAX_ITERATIONS, Search
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.bounds import Bounds, within
from hdsa_tape.objective.protocol import Linearization, Model, Objective, gives_objective
from hdsa_tape.objective.restricted import restricted
from hdsa_tape.problem.bounds import bounds_of
from hdsa_tape.problem.covariance import Covariance, covariance_of
from hdsa_tape.problem.inverse_problem import InverseProblem, model_of, optimizer_of


@dataclass(frozen=True, eq=False)
class Setup:
    """What all estimates of a problem share, as it was when the analysis began."""

    problem: InverseProblem
    model: Model
    bounds: Bounds | None
    measure: Measure

    @staticmethod
    def of(problem: InverseProblem, engine: str, norm: Norm = None) -> Setup:
        """Read a problem, and refuse whatever has been spoilt since it was made."""
        model = model_of(problem, engine)
        weight = None if norm is None else model.weight(norm)
        measure = Measure(problem, model.controls, weight)
        setup = Setup(problem, model, bounds_of(problem, model.controls), measure)
        setup.covariance()
        return setup

    @property
    def controls(self) -> Space:
        return self.model.controls

    @property
    def parameters(self) -> Space:
        return self.model.parameters

    @property
    def engine(self) -> str:
        """The name by which to ask for this kind of engine again."""
        # "frozen" by name would refuse the unknown blocks that "auto" has accepted.
        return "replay" if self.model.engine == "replay" else "auto"

    def current_model(self, **variant: Any) -> Model:
        """Return the problem's model as it is now, with other `parameters` or `quantities`."""
        return model_of(self.problem, self.engine, **variant)

    def covariance(
        self, deviations: Deviations = None, covariance: Covariances = None
    ) -> Covariance:
        """Return the problem's Σ, with these in the place of its own, name by name."""
        return covariance_of(self.problem, self.parameters, deviations, covariance)

    def search(self, **options: Any) -> Search:
        """Return a search within the problem's bounds, by its optimiser."""
        optimizer = optimizer_of(self.problem)
        if optimizer is not None:  # a decision's own limits are on Newton's steps
            options["max_iterations"] = MAX_ITERATIONS
        options["has_gauss_newton"] = self.model.has_gauss_newton
        return Search(bounds=self.bounds, optimizer=optimizer, **options)

    def estimates(self, block: Array) -> list[Estimate]:
        """Return each column as an estimate, moved within the bounds."""
        return [self.controls.to_object(within(self.bounds, z)) for z in block.T]


@dataclass(frozen=True, eq=False)
class Solution(Setup):
    """An estimate that has been analysed.

    Attributes
    ----------
    objective
        What it is an estimate of: the model, or an objective made from that.
    point
        The objective there, on the entries that no bound holds. Its Hessian is the whole one, even
        if the analysis took that of Gauss–Newton.
    settings
        Those of the analysis, with `projected` and `lambda_floor` filled in.
    alpha
        The length scale of the first-order update.
    """

    objective: Objective
    point: Linearization
    settings: Settings
    alpha: float

    @property
    def z(self) -> Array:
        return self.point.z

    @property
    def is_regularized(self) -> bool:
        return self.point.regularization is not None

    def as_analysed(self, point: Linearization) -> Linearization:
        """Return a point with the analysis's kind of Hessian."""
        return point.gauss_newton() if self.settings.gauss_newton else point

    def on_free_entries(self, point: Linearization) -> Linearization:
        """Return a point on the entries that are free at the estimate."""
        return restricted(self.controls, point, self.point.free)

    def point_of(self, objective: Objective) -> Linearization:
        """Run a model at the estimate, on all entries, and refuse if its J is not the result's."""
        point = objective.at(self.z)
        if not gives_objective(objective, point, self.point.objective, 1e-7):
            raise InputError(
                "The parameters or the data on the tape have changed since this result: "
                "analyse again."
            )
        return point

    def first_order_update(self, alpha: float | None = None) -> FirstOrderUpdate:
        """Return R̃, by default with the α of the analysis."""
        return FirstOrderUpdate(self.controls, self.z, self.point.gradient, alpha or self.alpha)
