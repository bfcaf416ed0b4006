"""Rewrite UFL that holds many varying numbers, so that it holds a few fields in their place.

A form in K numbers has K² second derivatives, each with a kernel as long as the form. But hundreds
of numbers nearly always describe a field, as Σ wₖ φₖ. That sum becomes one stand-in: in the space
of the φₖ if they are Functions, and else at the points where the form is evaluated. So nothing is
approximated, and the derivatives in the numbers follow by the chain rule.

Gauss–Newton must not notice either. It keeps a functional's curvature but for that of the residuals
in its squares, so no stand-in of a functional mixes the two.

This covers weights times Functions, expressions in x such as `k * conditional(x < a, 1, 0)`, and
sums over subdomains. No field stands for the coefficients of a law in the state, as in Σ kᵢ uⁱ. Nor
does one for expressions in x on a mesh that moves, in a solve with `mg`, `fas` or a Python
preconditioner, or on the facets of cells other than simplices; nor for a root, logarithm or
quotient of fields that a condition or a subdomain guards. Such numbers take an assembly each, and
another for each pair that multiply each other.
"""

from __future__ import annotations

import operator
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import reduce

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import extract_type

from hdsa_tape.aliases import FunctionSpace, Indices, Mesh, Terminal, Ufl
from hdsa_tape.derivatives.equations.affine import degree_in
from hdsa_tape.derivatives.equations.arithmetic import square_like, squared, summands
from hdsa_tape.derivatives.equations.dependence import (
    MANY,
    Dependence,
    Level,
    is_scalar,
    is_uniform,
)
from hdsa_tape.derivatives.equations.function_spaces import Layouts
from hdsa_tape.derivatives.equations.places import Points, nodal_points, quadrature_points
from hdsa_tape.derivatives.equations.slots import components, shaped, terminals
from hdsa_tape.derivatives.equations.subdomains import joined_subdomains
from hdsa_tape.linalg.sparse.layout import Layout

_ONE = ufl.as_ufl(1)
_MODIFIERS = (classes.Indexed, classes.Grad, classes.Restricted)

Term = tuple[Ufl, "Ufl | Indices"]
"""A weight and a shape."""


@dataclass(eq=False)
class Entry:
    """One entry of a Constant, or of a Function in the Real space."""

    terminal: Terminal
    index: int


@dataclass(eq=False)
class Number:
    """Arithmetic on numbers."""

    expression: Ufl


@dataclass(eq=False)
class Field:
    """Σ weight · shape in a layout.

    A shape is an expression to evaluate at `points`. Without those, it is a Function in that
    layout, or the rows where it is 1.
    """

    layout: Layout
    terms: Sequence[Term]
    points: Points | None


Definition = Entry | Number | Field


class _Role(Enum):
    """What Gauss–Newton takes a part of some UFL for."""

    NONE = auto()
    """It is no part of a functional."""
    LOSS = auto()
    RESIDUAL = auto()


@dataclass(eq=False)
class _Monomial:
    """A product, by the levels of its factors. `term` is the place in a sum that it came from."""

    term: int
    factors: dict[Level, list[Ufl]] = field(default_factory=lambda: {level: [] for level in Level})

    def part(self, level: Level) -> Ufl:
        return reduce(operator.mul, self.factors[level], _ONE)

    @property
    def known(self) -> list[Ufl]:
        return [*self.factors[Level.NUMBER], *self.factors[Level.DATA]]

    @property
    def all(self) -> list[Ufl]:
        return [*self.known, *self.factors[Level.OTHER]]


class Condensation:
    """Rewrites forms and expressions over the terminals `given`, of which some are `varying`.

    Without `at_points`, no stand-in is made that holds the values at quadrature points or nodes.

    Attributes
    ----------
    definitions
        What each stand-in is, in terms of the given terminals and of earlier stand-ins.
    of_loss
        The stand-ins for parts of a functional that lie outside its residuals.
    """

    def __init__(
        self,
        given: Sequence[Terminal],
        varying: Iterable[Terminal],
        mesh: Mesh,
        layouts: Layouts,
        *,
        at_points: bool,
        unknown: fd.Function | None,
    ) -> None:
        self.given = given
        self.definitions: dict[Terminal, Definition] = {}
        self.of_loss: set[Terminal] = set()
        self._role = _Role.NONE
        self.layouts = layouts
        self._real = fd.FunctionSpace(mesh.unique(), "R", 0)
        self._at_points = at_points
        varying = set(varying)
        self.facts = Dependence(varying)
        if unknown is not None:  # even one that is a number cannot be computed beforehand
            self.facts.declare(unknown, Level.OTHER, varies=False)
        self._symbols: dict[Hashable, Terminal] = {}
        self._rewritten: dict[Hashable, tuple[Ufl, Ufl]] = {}
        self._entries = {t: self._by_entry(t, t in varying) for t in given if is_uniform(t)}

    def _by_entry(self, terminal: Terminal, varies: bool) -> Ufl:
        """Return a terminal in scalars. UFL differentiates in a Function, but not in a Constant."""
        entries = []
        for index in range(int(np.prod(terminal.ufl_shape, dtype=int))):
            symbol = fd.Function(self._real) if varies else fd.Constant(0.0)
            self.definitions[symbol] = Entry(terminal, index)
            self.facts.declare(symbol, Level.NUMBER, varies=varies)
            entries.append(symbol)
        return shaped(entries, terminal.ufl_shape)

    def number(self, expression: Ufl) -> Terminal:
        """Return the stand-in for some arithmetic on varying numbers."""
        return self._stand_in(expression, self._real, Number(expression), Level.NUMBER)

    def field(
        self, layout: Layout, terms: Sequence[Term], points: Points | None = None
    ) -> Terminal:
        """Return the stand-in for Σ weight · shape."""
        key = (layout, points, *((w, id(x) if isinstance(x, np.ndarray) else x) for w, x in terms))
        return self._stand_in(key, layout.space, Field(layout, terms, points), Level.DATA)

    def _stand_in(
        self, key: Hashable, space: FunctionSpace, definition: Definition, level: Level
    ) -> Terminal:
        key = (key, self._role)
        if key not in self._symbols:
            symbol = self._symbols[key] = fd.Function(space)
            self.definitions[symbol] = definition
            self.facts.declare(symbol, level, varies=True)
            if self._role is _Role.LOSS:
                self.of_loss.add(symbol)
        return self._symbols[key]

    def _at(self, points: Points, terms: Sequence[Term]) -> Ufl:
        return points.read(self.field(points.layout, terms, points))

    def stand_ins(self, *expressions: Ufl) -> list[Terminal]:
        """Return those that some rewritten UFL holds."""
        return [t for t in terminals(*expressions) if t in self.definitions]

    def expression(self, expression: Ufl, target: FunctionSpace) -> Ufl:
        """Rewrite an expression that is to be interpolated into a space."""
        points = nodal_points(expression, target, self.layouts) if self._at_points else None
        return self._rewrite(self._plain(expand_derivatives(expression)), points)

    def form(self, form: ufl.Form) -> ufl.Form:
        """Rewrite a form whose degrees are pinned."""
        self._role = _Role.NONE if form.arguments() else _Role.LOSS
        alike: dict[Hashable, list[ufl.Integral]] = defaultdict(list)
        for i in self._plain(form).integrals():
            measure = (i.ufl_domain(), i.integral_type(), repr(i.metadata()))
            alike[measure, i.subdomain_id(), id(i.subdomain_data())].append(i)
        points: dict[Hashable, Points | None] = {}
        integrals = []
        for (measure, *_), group in alike.items():  # type: ignore[misc]
            integrands = [i.integrand() for i in group]
            if not self.facts.have_many(integrands):
                integrals += [i.reconstruct(self._rewrite(i.integrand(), None)) for i in group]
                continue
            if self._at_points and measure not in points:
                points[measure] = quadrature_points(form, group[0], self.layouts)
            terms = [term for integrand in integrands for term in summands(integrand)]
            where = points.get(measure)
            if group[0].subdomain_id() not in ("everywhere", "otherwise"):
                where = self._if_defined(integrands, where)
            integrals.append(group[0].reconstruct(self._sum(terms, where)))
        return ufl.Form(joined_subdomains(integrals, self.facts, self.layouts, self.field))

    def _if_defined(self, parts: Sequence[Ufl], points: Points | None) -> Points | None:
        """Return the points, unless one of these parts may have no value where it is not read."""
        if any(self.facts(part).is_partial for part in parts):
            return None
        return points

    def _plain(self, e: Ufl) -> Ufl:
        """Put scalars for the uniform terminals, and drop the labels that `diff` needed."""
        while labelled := extract_type(e, classes.Variable):
            e = ufl.replace(e, {x: x.ufl_operands[0] for x in labelled})
        return ufl.replace(e, self._entries)

    def _rewrite(self, e: Ufl, points: Points | None) -> Ufl:
        facts = self.facts(e)
        is_due = facts.has_many if self._role is _Role.NONE else facts.numbers
        if not is_due or e._ufl_is_terminal_:
            return e
        key = (id(e), points, self._role)
        if key not in self._rewritten:
            self._rewritten[key] = e, self._in_role(e, points)
        return self._rewritten[key][1]

    def _in_role(self, e: Ufl, points: Points | None) -> Ufl:
        if self._role is _Role.LOSS and (residual := squared(e)) is not None:
            return self._square(e, residual, points)
        if self._role is not _Role.RESIDUAL or not self.facts.is_value(e):
            return self._condensed(e, points)
        # Left in place, this arithmetic could become part of a stand-in of the loss.
        short = self._condensed(e, points) if self.facts(e).has_many else e
        return short if short._ufl_is_terminal_ else self.number(short)

    def _square(self, e: Ufl, residual: Ufl, points: Points | None) -> Ufl:
        self._role = _Role.RESIDUAL
        short = self._rewrite(residual, points)
        self._role = _Role.LOSS
        square = square_like(e, short)
        facts = self.facts(square)
        # Of many numbers, the facts hold a sample, which may differ from rank to rank.
        if facts.level is Level.DATA and (facts.has_many or degree_in(short, facts.numbers) > 1):
            self.facts.declare(square, Level.OTHER, varies=True)  # so it stays in the form
        return square

    def _condensed(self, e: Ufl, points: Points | None) -> Ufl:
        if isinstance(e, (classes.CellAvg, classes.FacetAvg)):  # they take other points
            points = None
        if isinstance(e, classes.Restricted) and points is not None:
            side = self._rewrite(e.ufl_operands[0], replace(points, side=e.side()))
            return side(e.side())
        if isinstance(e, classes.Sum) and is_scalar(e):
            return self._sum(summands(e), points)
        facts = self.facts(e)
        is_sum = isinstance(e, (classes.Sum, classes.IndexSum))
        if is_sum and facts.has_many and facts.level <= Level.DATA:
            return self._by_component(e, points)
        inside = points
        if isinstance(e, classes.Conditional):
            inside = self._if_defined(e.ufl_operands, points)
        operands = [self._rewrite(x, inside) for x in e.ufl_operands]
        return self._as_whole(e._ufl_expr_reconstruct_(*operands), points)

    def _as_whole(self, e: Ufl, points: Points | None) -> Ufl:
        """Put a stand-in for a step that is no sum, such as a few levels of nested conditionals."""
        facts = self.facts(e)
        if not facts.has_many or isinstance(e, classes.Condition) or not is_scalar(e):
            return e
        if facts.level is Level.NUMBER:
            return self.number(e)
        if facts.level is Level.DATA and points is not None:
            return self._at(points, [(_ONE, e)])
        return e

    def _by_component(self, e: Ufl, points: Points | None) -> Ufl:
        """Rewrite a sum that has a shape, free indices, or an index to sum over."""
        free = tuple(ufl.Index(count) for count in e.ufl_free_indices)
        own = ufl.indices(len(e.ufl_shape))
        terms = summands(e)
        if free:
            terms = [ufl.as_tensor(term[own] if own else term, (*free, *own)) for term in terms]
        entries = []
        for entry in zip(*map(components, terms), strict=True):
            scalars = [x for term in entry for x in summands(expand_indices(term))]
            entries.append(self._sum(scalars, points))
        whole = shaped(entries, terms[0].ufl_shape)
        if not free:
            return whole
        return ufl.as_tensor(whole[(*free, *own)], own) if own else whole[free]

    def _sum(self, terms: Sequence[Ufl], points: Points | None) -> Ufl:
        """Collect the terms that differ only in a weight and a shape, where those are many."""
        terms = [self._rewrite(term, points) for term in terms]
        monomials = self._monomials(terms)
        collected = []
        taken: set[_Monomial] = set()
        for group in self._groups(monomials, points):
            collected.append(self._coefficient(group, points) * group[0].part(Level.OTHER))
            taken.update(group)
        opened = {monomial.term for monomial in taken}
        collected += [term for i, term in enumerate(terms) if i not in opened]
        left = (m for m in monomials if m.term in opened and m not in taken)
        collected += [reduce(operator.mul, monomial.all, _ONE) for monomial in left]
        return _balanced(collected)

    def _monomials(self, terms: Sequence[Ufl]) -> list[_Monomial]:
        """Factorise the terms that hold numbers. A bracket is opened unless others share it."""
        outlines = Counter(self.facts(term).outline for term in terms)
        monomials = []
        for i, term in enumerate(terms):
            facts = self.facts(term)
            if not facts.numbers:
                continue
            # Writing out indices can be dear, so it is kept for the terms of a loop.
            looped = facts.has_indices and 2 * outlines[facts.outline] >= MANY
            spelt = expand_indices(term) if looped and facts.level is Level.OTHER else term
            monomials += [self._factorised(i, [x]) for x in summands(spelt)]
        while True:
            uses = Counter(x for monomial in monomials for x in monomial.factors[Level.OTHER])
            opened = [new for monomial in monomials for new in self._opened(monomial, uses)]
            if len(opened) == len(monomials) or len(opened) > 100 * len(terms):
                return monomials
            monomials = opened

    def _opened(self, monomial: _Monomial, uses: Counter[Ufl]) -> list[_Monomial]:
        others = monomial.factors[Level.OTHER]
        for position, factor in enumerate(others):
            if isinstance(factor, classes.Sum) and 2 * uses[factor] < MANY:
                rest = [*monomial.known, *others[:position], *others[position + 1 :]]
                return [self._factorised(monomial.term, [x, *rest]) for x in summands(factor)]
        return [monomial]

    def _factorised(self, term: int, factors: list[Ufl]) -> _Monomial:
        monomial = _Monomial(term)
        while factors:
            e = factors.pop()
            level = self.facts(e).level
            if level is Level.NUMBER:
                monomial.factors[level].append(e)
            elif isinstance(e, classes.Conj):
                factors.append(e.ufl_operands[0])
            elif isinstance(e, classes.Product) and squared(e) is None:
                factors += e.ufl_operands
            elif isinstance(e, classes.Division) and e.ufl_operands[0] != _ONE:
                factors += [e.ufl_operands[0], _ONE / e.ufl_operands[1]]
            else:
                monomial.factors[level].append(e)
        return monomial

    def _groups(self, monomials: list[_Monomial], points: Points | None) -> list[list[_Monomial]]:
        """Return the sets of monomials that can share a stand-in, and hold many numbers."""
        alike: dict[Hashable, dict[Hashable, list[_Monomial]]] = defaultdict(dict)
        for monomial in monomials:
            if any(self.facts(factor).numbers for factor in monomial.known):
                rest = frozenset(Counter(monomial.factors[Level.OTHER]).items())
                alike[rest].setdefault(self._family(monomial), []).append(monomial)
        found = []
        for families in alike.values():
            mixed = []
            for family, group in families.items():
                if family is not None and self._have_many(group):
                    found.append(group)
                else:
                    mixed += group
            if points is not None and self._have_many(mixed):
                found.append(mixed)
        return found

    def _have_many(self, group: list[_Monomial]) -> bool:
        return self.facts.have_many([factor for monomial in group for factor in monomial.known])

    def _family(self, monomial: _Monomial) -> Hashable:
        """Return what the shapes share that add up without interpolation, or None for others.

        Those are the same component, derivative or side of Functions in one space; or none at all.
        """
        data = monomial.factors[Level.DATA]
        if not data:
            return ()
        if len(data) > 1 or self.facts(data[0]).numbers:
            return None
        function, modifiers = _peeled(data[0])
        if not isinstance(function, fd.Function) or is_uniform(function):
            return None
        space = function.function_space()
        return (self.layouts.field(space), *modifiers) if len(space) == 1 else None

    def _coefficient(self, group: list[_Monomial], points: Points | None) -> Ufl:
        """Return Σ weight · shape, in a stand-in."""
        terms = [(monomial.part(Level.NUMBER), monomial.part(Level.DATA)) for monomial in group]
        families = {self._family(monomial) for monomial in group}
        if families == {()}:
            return self.number(_balanced([weight for weight, _ in terms]))
        if len(families) > 1 or None in families:
            assert points is not None
            return self._at(points, terms)
        functions = [(weight, _peeled(shape)[0]) for weight, shape in terms]
        first = functions[0][1]
        total = self.field(self.layouts.field(first.function_space()), functions)
        return ufl.replace(terms[0][1], {first: total})


def _peeled(e: Ufl) -> tuple[Ufl, list[object]]:
    """Return what lies under components, gradients and restrictions, and those."""
    modifiers: list[object] = []
    while isinstance(e, _MODIFIERS):
        modifiers.append((type(e), *e.ufl_operands[1:]))
        e = e.ufl_operands[0]
    return e, modifiers


def _balanced(terms: Sequence[Ufl]) -> Ufl:
    """Add terms in a shallow tree, as UFL's algorithms recurse."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return _balanced(terms[:half]) + _balanced(terms[half:])
