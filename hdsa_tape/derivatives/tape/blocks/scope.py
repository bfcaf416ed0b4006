"""The variables that the UFL of one block stands for."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import firedrake as fd
import ufl
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms.analysis import extract_base_form_operators
from ufl.domain import extract_domains

from hdsa_tape.aliases import FunctionSpace, Mesh, Terminal, Ufl
from hdsa_tape.derivatives.equations.slots import shaped
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.errors import UnsupportedError


class Scope(ABC):
    """Nested interpolations, and Constants that depend on z or θ, become Functions of their own."""

    def __init__(
        self, reader: Reader, bound: Mapping[Terminal, Sequence[Variable]] | None = None
    ) -> None:
        self.reader = reader
        self._nested = dict(bound or {})
        self._reals: dict[fd.Constant, Ufl] = {}
        self._operators: dict[fd.Interpolate, fd.Function] = {}

    def bind(self, found: Sequence[Terminal]) -> list[Variable]:
        """Return the variables of some Functions and Constants, in order."""
        groups = (self._nested.get(t) or self.reader.operand(t) for t in found)
        return [x for group in groups for x in group]

    def stand_in(self, space: FunctionSpace, variables: Sequence[Variable]) -> fd.Function:
        function = fd.Function(space)
        self._nested[function] = variables
        return function

    def unnested(self, expression: Ufl) -> Ufl:
        """Replace the interpolations inside some UFL."""
        operators = extract_base_form_operators(expression) if expression is not None else ()
        for operator in operators:
            if not isinstance(operator, fd.Interpolate) or len(operator.arguments()) != 1:
                raise UnsupportedError(f"a {type(operator).__name__} inside a form")
            if operator not in self._operators:
                values = self.assemble(operator)
                self._operators[operator] = self.stand_in(operator.target_space, values)
        return ufl.replace(expression, self._operators) if operators else expression

    def flatten(self, expression: Ufl, mesh: Mesh | None = None) -> Ufl:
        """Replace what UFL cannot differentiate in. `mesh` is for an expression that has none."""
        flat = self.unnested(expression)
        if flat is None or not self.reader.has_varying_constants:
            return flat
        varying = [c for c in extract_firedrake_constants(flat) if self.reader.sources(c)]
        domains: list[Mesh] = [*extract_domains(flat), mesh] if varying else []
        for constant in varying:
            if constant not in self._reals:
                space = fd.FunctionSpace(domains[0].unique(), "R", 0)
                entries = [self.stand_in(space, [x]) for x in self.reader.operand(constant)]
                self._reals[constant] = shaped(entries, constant.ufl_shape)
        return ufl.replace(flat, self._reals) if varying else flat

    @abstractmethod
    def assemble(self, form: Ufl) -> Sequence[Variable]:
        """Return the variables of an assembled functional, Cofunction or interpolant."""
