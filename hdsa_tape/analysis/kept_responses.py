"""Responses that are found once: for the analysis, and then for a decision or a later command."""

from __future__ import annotations

import numpy as np

from hdsa_tape.analysis.parameter_error import ParameterError
from hdsa_tape.analysis.responses import Response, Responses
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.curvature.protocol import RecurrentCurvature
from hdsa_tape.linalg.snapshot import Snapshot, differ
from hdsa_tape.linalg.space import Array, Operator


class KeptResponses(Responses):
    """Remembers the first response to each large parameter, for as long as it is asked alike.

    A question is known by what its Σ and its weights do to a random vector.
    """

    def __init__(self, solution: Solution, curvature: RecurrentCurvature) -> None:
        super().__init__(solution, curvature)
        self._probes = Snapshot(
            controls={"response_probe": self._controls.random(1, seed=0)},
            parameters={"response_probe": self._parameters.random(1, seed=0)},
        )
        self._known: dict[str, tuple[Snapshot, Response]] = {}

    def to_error(self, error: ParameterError, weights: list[Operator]) -> Response:
        if self.has_few_entries(error.name):
            return super().to_error(error, weights)
        question = self._question(error, weights)
        if error.name in self._known:
            earlier, response = self._known[error.name]
            if self._is_same(question, earlier):
                return response
        response = super().to_error(error, weights)
        self._known.setdefault(error.name, (question, response))
        return response

    def _question(self, error: ParameterError, weights: list[Operator]) -> Snapshot:
        probe = self._probes.controls["response_probe"]
        return Snapshot(
            controls={"asked": np.hstack([weight(probe) for weight in weights])},
            parameters={"asked": error.apply(self._probes.parameters["response_probe"])},
            whole={"asked": np.array(error.is_stated)},
        )

    def _is_same(self, one: Snapshot, other: Snapshot) -> bool:
        if one.whole["asked"] != other.whole["asked"]:
            return False
        sides = [
            (self._controls, one.controls["asked"], other.controls["asked"]),
            (self._parameters, one.parameters["asked"], other.parameters["asked"]),
        ]
        return all(a.shape == b.shape and not differ(space, a, b, b) for space, a, b in sides)

    def snapshot(self) -> Snapshot:
        """Return all responses at the analysed threshold. Parameters go by number."""
        kept = self._probes
        for p, name in enumerate(self._parameters.parts):
            if self.has_few_entries(name):
                kept |= _arrays(self.to_entries[name]).prefixed(f"response{p}_")
            elif name in self._known:
                question, response = self._known[name]
                kept |= (question | _arrays(response)).prefixed(f"response{p}_")
        return kept

    def take_up(self, kept: Snapshot) -> None:
        """Know what a `snapshot` holds."""
        self._probes = Snapshot(
            controls={"response_probe": kept.controls["response_probe"]},
            parameters={"response_probe": kept.parameters["response_probe"]},
        )
        self.to_entries = {}
        for p, name in enumerate(self._parameters.parts):
            own = kept.under(f"response{p}_")
            if self.has_few_entries(name):
                self.to_entries[name] = _response(own)
            elif own.whole:
                self._known[name] = own, _response(own)


def _arrays(response: Response) -> Snapshot:
    return Snapshot(
        controls={"changes": response.changes[0]},
        parameters={"errors": response.errors, "duals": response.duals},
        whole={"draws": np.array(response.draws)},
    )


def _response(own: Snapshot) -> Response:
    """Invert `_arrays`. The other thresholds and the rough changes served the diagnostics alone."""
    changes: Array = own.controls["changes"]
    errors = own.parameters["errors"]
    duals = own.parameters["duals"]
    return Response(errors, duals, [changes], changes, int(own.whole["draws"]))
