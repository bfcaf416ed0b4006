"""Assembly of forms, of interpolations, and of their sums and actions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_base_form_operators

from hdsa_tape.errors import TapeError
from hdsa_tape.tape.blocks import interpolation
from hdsa_tape.tape.blocks.assignment import weighted_sum
from hdsa_tape.tape.graph.node import Variable
from hdsa_tape.tape.nodes.assembly import Assembly, AssemblyTemplate
from hdsa_tape.tape.nodes.forms import form_key
from hdsa_tape.tape.nodes.linear import Pairing
from hdsa_tape.tape.nodes.slots import terminals
from hdsa_tape.tape.reader import Reader
from hdsa_tape.tape.values import FUNCTIONS, UnsupportedError


class Scope:
    """The UFL of one block. Interpolations nested in it become Functions of their own."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self._nested: dict[Any, Sequence[Variable]] = {}
        self._operators: dict[Any, Any] = {}

    def bind(self, found: Sequence[Any]) -> list[Variable]:
        """Return the variables of some Functions and Constants, in order."""
        groups = (self._nested.get(t) or self.reader.operand(t) for t in found)
        return [x for group in groups for x in group]

    def stand_in(self, space: Any, variables: Sequence[Variable]) -> Any:
        function = fd.Function(space)
        self._nested[function] = variables
        return function

    def flatten(self, expression: Any) -> Any:
        operators = extract_base_form_operators(expression) if expression is not None else ()
        for operator in operators:
            if not isinstance(operator, fd.Interpolate) or len(operator.arguments()) != 1:
                raise UnsupportedError(f"a {type(operator).__name__} inside a form")
            if operator not in self._operators:
                values = self.assemble(operator)
                self._operators[operator] = self.stand_in(operator.target_space, values)
        return ufl.replace(expression, self._operators) if operators else expression

    def assemble(self, form: Any) -> Sequence[Variable]:
        """Return the variables of an assembled functional, Cofunction or interpolant."""
        reader = self.reader
        if isinstance(form, FUNCTIONS):
            return self.bind([form])
        if isinstance(form, fd.Interpolate):
            return self._interpolate(form)
        if isinstance(form, ufl.FormSum):
            parts = map(self.assemble, form.components())
            return weighted_sum(reader, list(zip(form.weights(), parts, strict=True)))
        if isinstance(form, ufl.Action) and not form.arguments():
            return self._pair(self.assemble(form.left()), self.assemble(form.right()))
        if not isinstance(form, ufl.Form):
            raise UnsupportedError(f"the assembly of a {type(form).__name__}")
        flat = self.flatten(form)
        template = reader.shared(form_key(flat), lambda: AssemblyTemplate(flat, reader.layouts))
        return reader.add(Assembly(template, self.bind(terminals(flat))))

    def _pair(self, left: Sequence[Variable], right: Sequence[Variable]) -> Sequence[Variable]:
        reader = self.reader
        pairs = zip(left, right, strict=True)
        products = [reader.add(Pairing(a, b, reader.layouts.scalar)) for a, b in pairs]
        return weighted_sum(reader, [(1, product) for product in products])

    def _interpolate(self, form: Any) -> Sequence[Variable]:
        dual, operand = form.argument_slots()
        if form.options.access in (fd.MIN, fd.MAX):
            raise TapeError("an interpolation that takes a minimum or maximum has no derivative")
        operand, target, options = self.flatten(operand), form.target_space, vars(form.options)
        arguments = extract_arguments(operand)
        if arguments:
            weights = self.assemble(dual)
            return interpolation.adjoint(self, operand, arguments[0], target, weights, options)
        values = interpolation.forward(self, operand, target, options)
        return (
            values if isinstance(dual, ufl.Coargument) else self._pair(self.assemble(dual), values)
        )


def read(reader: Reader, block: Any) -> Sequence[Variable]:
    return Scope(reader).assemble(block.form)
