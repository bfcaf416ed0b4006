"""The chains of one result: their objective, their Gaussian, their starts and their runs."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from hdsa_tape.agreement import agreement
from hdsa_tape.aliases import Comm, Ensemble
from hdsa_tape.analysis.pipeline import unshared
from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.result import Result
from hdsa_tape.decisions.journal import Work, words_of_draw
from hdsa_tape.decisions.sampling.journal import ChainJournal
from hdsa_tape.decisions.sampling.prior_of_theta import require_known_widths
from hdsa_tape.decisions.sampling.traces import Traces
from hdsa_tape.derivatives.engines.ensemble import shared
from hdsa_tape.errors import InputError, SolveError
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.joint import Joint
from hdsa_tape.objective.protocol import Forecast, Linearization, Objective
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.progress import Progress
from hdsa_tape.uncertainty.chain import ChainState, Hamiltonian
from hdsa_tape.uncertainty.chain_gaussian import gaussian_about, movable
from hdsa_tape.uncertainty.chain_record import WARM_UP, ChainRecord
from hdsa_tape.uncertainty.chain_rounds import Rounds
from hdsa_tape.uncertainty.chain_shares import features_of
from hdsa_tape.uncertainty.dependence import widths_of
from hdsa_tape.uncertainty.laplace import laplace_at
from hdsa_tape.uncertainty.twins import Reinversions


class Sampler:
    """Chains in z, or with a `sigma` in (z, ξ), where θ = Lξ and L Lᵀ = Σ.

    Attributes
    ----------
    everyone
        All ranks of all groups.
    forecasts
        The wanted quantities at the estimate.
    normalized
        The sampled parameters that set a noise, whose n ln σ J seems to hold.
    """

    def __init__(
        self,
        result: Result,
        wanted: Quantities,
        sigma: Covariance | None,
        ensemble: Ensemble | None,
        *,
        progress: bool,
    ) -> None:
        solution = result.solution
        self.result = result
        self.sigma = sigma
        self.wanted = wanted
        self._progress = progress
        variant = {"quantities": wanted.others} if wanted.others else {}
        self._model = solution.current_model(**variant)
        if ensemble is not None:
            # This refuses an ensemble that does not fit the mesh, and groups that disagree.
            shared(self._model, ensemble).at(solution.z)
        self._groups: Comm | None = None if ensemble is None else ensemble.ensemble_comm
        self.everyone: Comm = solution.controls.comm if ensemble is None else ensemble.global_comm
        self.point = solution.point_of(self._model)
        self._before = self.point.actions
        self._start_actions = 0
        self._joint = None if sigma is None else Joint(self._model, sigma.root)
        self.normalized: list[str] = []
        if sigma is not None:
            widths = widths_of(solution, solution.objective, sigma)
            require_known_widths(widths)
            self.normalized = widths.normalized
        self._free = movable(solution, self.point)
        self.forecasts: Mapping[str, Forecast] = {
            name: self.point.forecast(name) for name in wanted.names
        }

    @property
    def actions(self) -> int:
        """The Hessian actions so far."""
        return self.point.actions - self._before + self._start_actions

    def work(self, chains: int, seed: int) -> Work:
        """Return all that the draws depend on, beside the result."""
        solution = self.result.solution
        space = solution.controls
        words = [f"chains={chains}", f"seed={seed}", str(space.comm.allgather(space.local_size))]
        if self.sigma is not None:
            words += words_of_draw(self.sigma, seed)
        numbers = [piece.volume for piece in solution.measure.pieces]
        if solution.bounds is not None:
            for bound in (solution.bounds.lower, solution.bounds.upper):
                finite = bound[np.isfinite(bound)]
                numbers += [space.sum(len(finite)), space.sum(finite.sum()), space.norm(finite)]
        return Work.of(self._model, self.forecasts, words, [float(x) for x in numbers])

    @cached_property
    def hamiltonian(self) -> Hamiltonian:
        joint = self._joint
        free = self._free
        gaussian = gaussian_about(self.result, self.point, free, joint, progress=self._progress)
        objective: Objective = self._model
        point: Linearization = self.point
        bounds = self.result.solution.bounds
        if joint is not None:
            objective = joint
            point = joint.around(point)
            bounds = joint.bounds(bounds)
            free = np.append(free, np.ones(self._model.parameters.local_size))
        return Hamiltonian(objective, point, gaussian, bounds, free, list(self.forecasts))

    @cached_property
    def traces(self) -> Traces:
        free = self._free
        if self.sigma is not None:
            free = np.append(free, self.sigma.diagonal > 0)
        solution = self.result.solution
        return Traces(solution, self._joint, free, len(self.forecasts), self._features())

    def _features(self) -> dict[str, Array]:
        sigma = self.sigma
        joint = self._joint
        if sigma is None or joint is None or not self.forecasts:
            return {}
        slopes = np.column_stack([joint.slope(forecast) for forecast in self.forecasts.values()])
        slopes *= self.hamiltonian.free[:, None]
        return {
            name: features_of(name, sigma, joint, self.hamiltonian.gaussian.covariance, slopes)
            for name, rows in sigma.space.rows.items()
            if sigma.space.any(sigma.diagonal[rows] > 0)
        }

    def require_same_objective(self, record: ChainRecord, source: object) -> None:
        """Refuse to go on from chains whose J is not this one. That takes a run."""
        state = record.states[0]
        try:
            now = self.hamiltonian.state_at(state.z).objective
        except SolveError:
            now = np.nan
        if not agreement(now, state.objective, 1e-6).allowing(1e-2).holds:
            raise InputError(
                f"The problem has changed since the chains in {source} were made: J was "
                f"{state.objective:.10g} at one of their draws, and is now {now:.10g}. Take "
                "another seed to start anew."
            )

    def run(
        self,
        record: ChainRecord | None,
        runs: int,
        chains: int,
        seed: int,
        journal: ChainJournal | None,
    ) -> ChainRecord:
        """Go on from a record, or start one, until the next paths would pass so many runs."""
        rounds = Rounds(self.hamiltonian, chains, seed, self._groups)
        observe = self.traces.of
        if record is None:
            with Progress("Starts of the chains", enabled=self._progress):
                record = self._begin(rounds, chains, seed)
        first = record.runs
        with Progress("Sampling", enabled=self._progress) as bar:
            for _ in rounds.advance(record, runs, observe):
                if journal is not None:
                    journal.offer(record)
                stage = ", tuning" if record.rounds < WARM_UP else ""
                share = (record.runs - first) / (runs - first)
                bar.update(share, f"{record.runs:,} of {runs:,} runs{stage}")
        if journal is not None:
            journal.write(record)
        return record

    def _begin(self, rounds: Rounds, chains: int, seed: int) -> ChainRecord:
        """Start each chain from a re-inversion, at θ = 0. A draw of Laplace's misfits the data."""
        hamiltonian = self.hamiltonian
        result = self.result
        if self._groups is not None:
            result = unshared(result, result.solution.current_model())
        reinversions = Reinversions(result, laplace_at(result), chains, seed)
        xi = np.zeros(hamiltonian.space.local_size - len(self.point.z))

        def start(chain: int) -> tuple[ChainState, int]:
            before = hamiltonian.runs + reinversions.cost.runs
            z = np.where(self._free != 0, reinversions.one(chain).z, self.point.z)
            try:
                state = hamiltonian.state_at(np.append(z, xi))
            except SolveError:
                state = hamiltonian.state_at(np.append(self.point.z, xi))
            return state, hamiltonian.runs + reinversions.cost.runs - before

        record = rounds.begin(start)
        self._start_actions = reinversions.cost.actions
        return record

    def is_users(self, record: ChainRecord) -> bool:
        """Whether the user's own solvers find the chains' solutions where those now stand."""
        agree = [self.hamiltonian.is_users(state) for state in record.states]
        return all(self.everyone.allgather(all(agree)))
