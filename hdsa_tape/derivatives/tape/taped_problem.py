"""A problem as the user taped it: its inputs, its scalars and the history of its tape."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyadjoint import AdjFloat, ReducedFunctional
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.derivatives.equations.function_spaces import Layouts
from hdsa_tape.derivatives.graph.variable import CONTROL, PARAMETER
from hdsa_tape.derivatives.tape.inputs import Input, Inputs, ParameterLike
from hdsa_tape.derivatives.tape.kinds import open_tape
from hdsa_tape.derivatives.tape.model_function import function_of, quantity_label
from hdsa_tape.derivatives.tape.reduced_functional import (
    communicator,
    controls_of,
    experiments_of,
    plain_functional,
    refuse_pruned,
)
from hdsa_tape.errors import InputError
from hdsa_tape.objective.series import constants, flattened, require_level


class TapedProblem:
    """What was handed over, before any block is read.

    Attributes
    ----------
    scale
        The ReducedFunctional's factor on J.
    scalars
        J, R and the quantities, by label.
    catalogue
        The names of the quantities, and the times of those that are series.
    quantities, constants
        The names of their scalars on the tape, and the plain numbers that series start with.
    leaves
        The graph's variables for the controls and parameters, by block variable.
    function
        The model as a function of these very inputs, if it was given as one.
    is_whole
        False for one member of an ensemble of experiments, which need not use every input.
    """

    def __init__(
        self,
        functional: ReducedFunctional,
        regularization: AdjFloat | None,
        parameters: Mapping[str, ParameterLike],
        quantities: Mapping[str, Any],
    ) -> None:
        self.is_whole = experiments_of(functional) is None
        functional = plain_functional(functional)
        self.scale = float(functional.scale)
        self.comm = communicator(functional)
        self.layouts = Layouts(self.comm)
        self.controls = Inputs(self.comm, controls_of(functional, self.layouts), CONTROL)
        thetas = [
            Input(
                name, p.control, self.layouts, basis=p.basis, modes=p.modes, locations=p.locations
            )
            for name, p in parameters.items()
        ]
        self.parameters = Inputs(self.comm, thetas, PARAMETER)
        self.leaves = {**self.controls.leaves, **self.parameters.leaves}
        self._refuse_repeats()

        self.history, self.audit_kind = open_tape(functional.tape, self.leaves, self.comm)
        self.catalogue, scalars = flattened(quantities)
        self.constants = constants(self.catalogue, scalars, self._is_on_tape)
        self.quantities = tuple(key for key in scalars if key not in self.constants)
        self.scalars = {"J": functional.functional}
        if regularization is not None:
            self.scalars["R"] = regularization
        self.scalars.update({quantity_label(name): scalars[name] for name in self.quantities})

        for member in self.members:
            member.read = self.history.input_value
        self.function = function_of(functional, self.leaves.keys())
        if self.function is None or not self.constants.items() <= self.function.constants.items():
            require_level(self.catalogue, self.constants)
        if parameters:
            refuse_pruned(functional)

    @property
    def members(self) -> list[Input]:
        """The controls, and then the parameters."""
        return [*self.controls.members, *self.parameters.members]

    def upstream(self, label: str) -> set[BlockVariable]:
        """Return all that one of the scalars is computed from."""
        return self.history.upstream(self.scalars[label].block_variable)

    def _is_on_tape(self, number: object) -> bool:
        if not isinstance(number, AdjFloat):
            return False
        variable = number.block_variable
        return variable in self.history.produced or variable in self.leaves

    def _refuse_repeats(self) -> None:
        if len(self.controls.leaves) < len(self.controls.members):
            raise InputError("the ReducedFunctional lists one control twice")
        for member in self.parameters.members:
            if member.variable in self.controls.leaves:
                raise InputError(f"{member.name!r} is a control, so it cannot be a parameter too")
