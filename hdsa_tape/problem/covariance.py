"""The covariance Σ of θ: what a problem states, and what a decision puts in the place of that."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Covariances, Deviations, Indices
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.notes import Note
from hdsa_tape.problem.covariance_terms import (
    CovarianceTerm,
    DenseTerm,
    MaternTerm,
    as_matrix,
    is_operator,
    term_of,
)
from hdsa_tape.problem.matern import Matern, cautions_of, spans_of

Groups = dict[tuple[str, ...], Any]
"""What is given as the covariance of each group of parameters."""


class Stated(Protocol):
    """What is read of an `InverseProblem`."""

    deviations: dict[str, Any]
    covariance: Covariances


class Extent(NamedTuple):
    """How large a parameter's error is, in its own unit.

    Attributes
    ----------
    least, most
        The standard deviation of its uncertain entries; of a mode, where that is largest.
    length
        That of a Matérn field's correlation; the greatest, if it varies.
    correlated
        Whether a covariance is given for it.
    shaped
        Whether its entries are the coefficients of modes.
    least_length
        The least such length.
    least_along, most_along
        The length along the direction of an anisotropy, if there is one. The other is across it.
    """

    least: float
    most: float
    length: float | None = None
    correlated: bool = False
    shaped: bool = False
    least_length: float | None = None
    least_along: float | None = None
    most_along: float | None = None


class Covariance:
    """The covariance Σ of the parameters: independent entries, Matérn fields, correlated groups.

    Blocks have this rank's rows of θ, and a direction in each column.

    Attributes
    ----------
    space
        How θ is laid out.
    unstated
        The names for which nothing is given. They are taken as exact.
    """

    def __init__(self, space: Space, deviations: Mapping[str, Any], groups: Groups) -> None:
        self.space = space
        self.groups = list(groups)
        fields = {name: x for name, x in deviations.items() if isinstance(x, Matern)}
        self._terms: dict[tuple[str, ...], CovarianceTerm] = {}
        for name, field in fields.items():
            self._terms[name,] = MaternTerm(_subspace(space, (name,)), field)
        independent = {name: x for name, x in deviations.items() if name not in fields}
        self._deviations = space.from_names(independent, "deviations")
        for name, rows in space.rows.items():
            least, _ = space.extrema(self._deviations[rows])
            require_deviation(f"deviations[{name!r}]", min(least, 0.0))
        for names, given in groups.items():
            self._terms[names] = term_of(_subspace(space, names), given)
        stated = {*deviations, *(name for names in groups for name in names)}
        self.unstated = [name for name in space.parts if name not in stated]

    def _rows(self, names: tuple[str, ...]) -> Indices:
        numbers = np.arange(self.space.local_size)
        return np.concatenate([numbers[self.space.rows[name]] for name in names])

    @cached_property
    def diagonal(self) -> Array:
        """The variance of each entry. That of a Matérn field takes many solves."""
        diagonal = self._deviations**2
        for names, term in self._terms.items():
            diagonal[self._rows(names)] = term.diagonal
        return diagonal

    def apply(self, block: Array) -> Array:
        """Return Σ V, for a vector or a block."""

        def product(block: Array) -> Array:
            image = self._deviations[:, None] ** 2 * block
            for names, term in self._terms.items():
                rows = self._rows(names)
                image[rows] = term.apply(block[rows])
            return image

        return self.space.apply(product, block, "The block for Σ", finite=False)

    def root(self, block: Array, transpose: bool = False) -> Array:
        """Return L V, or Lᵀ V, for a square L with L Lᵀ = Σ. An exact entry has a zero column."""
        transpose = validation.flag("transpose", transpose)

        def product(block: Array) -> Array:
            image = self._deviations[:, None] * block
            for names, term in self._terms.items():
                rows = self._rows(names)
                image[rows] = term.root(block[rows], transpose)
            return image

        return self.space.apply(product, block, "The block for the root of Σ", finite=False)

    def marginal(self, name: str, block: Array) -> Array:
        """Apply the covariance of one parameter alone. All other rows come back as zero."""
        keep = np.zeros((self.space.local_size, 1))
        keep[self.space.rows[name]] = 1
        return keep * self.apply(keep * block)

    def extent(self, name: str) -> Extent:
        """Say how large the stated error of a parameter is."""
        rows = self.space.rows[name]
        variances = self._deviations**2
        is_correlated = False
        for names, term in self._terms.items():
            if name not in names:
                continue
            if isinstance(term, MaternTerm):
                return _extent_of(term.field)
            variances[self._rows(names)] = term.diagonal
            is_correlated = True
        sizes = np.sqrt(variances[rows])
        peaks = self.space.parts[name].peaks()
        if peaks is not None:
            sizes *= peaks
        least, most = self.space.extrema(sizes[sizes > 0])
        if least > most:
            return Extent(0.0, 0.0)
        return Extent(least, most, None, is_correlated, peaks is not None)

    def sample(self, seed: int, number: int) -> Array:
        """Return a draw from N(0, Σ) that depends on the seed and on its number alone."""
        space = self.space
        white = np.zeros(space.local_size)
        for i, (name, part) in enumerate(space.parts.items()):
            generator = np.random.default_rng([seed, number, 0, i, space.comm.rank])
            white[space.rows[name]] = generator.standard_normal(part.local_size)
        theta = self.root(white)
        # The draws of a matrix do not depend on the partition either.
        dense = [(n, term) for n, term in self._terms.items() if isinstance(term, DenseTerm)]
        for i, (names, term) in enumerate(dense):
            generator = np.random.default_rng([seed, number, 1, i])
            theta[self._rows(names)] = term.factor @ generator.standard_normal(term.factor.shape[1])
        return theta

    def require_stated(self, alternative: str = "") -> None:
        """Refuse if there are parameters, and the uncertainty of none is known."""
        if self.unstated and len(self.unstated) == len(self.space.parts):
            raise InputError(
                "The problem states no standard deviations of its parameters. Give some, as "
                f"deviations={{{self.unstated[0]!r}: 0.1}} or with --deviation{alternative}."
            )

    def notes(self) -> list[Note]:
        """Return the warnings that a reader needs with any answer that rests on it."""
        notes = []
        if self.unstated:
            text = f"Taken as exact, for lack of a standard deviation: {', '.join(self.unstated)}."
            notes.append(Note(text, warns=True, code="unstated"))
        for (name, *_), term in self._terms.items():
            if isinstance(term, MaternTerm):
                for caution in cautions_of(term.field):
                    notes.append(Note(f"{name}: {caution}", warns=True, code="matern"))
        return notes


def _extent_of(field: Matern) -> Extent:
    spans = spans_of(field)
    least_along, most_along = spans.along or (None, None)
    return Extent(
        *spans.deviation,
        length=spans.length.most,
        least_length=spans.length.least,
        least_along=least_along,
        most_along=most_along,
    )


def require_deviation(what: str, given: Deviations) -> None:
    """Refuse what is a standard deviation of no parameter. A field is judged with its space."""
    if isinstance(given, Matern) or validation.is_ufl(given):
        return
    takes = "a number, an array, a Function or a Matern"
    values = validation.numbers(what, given, takes)
    if not values.size and not isinstance(given, np.ndarray):  # a rank may own no nodes
        raise validation.refusal(what, takes, given)
    if (values < 0).any():
        raise InputError(f"{what} must not be negative, as {values.min():g} is.")


def covariance_of(
    problem: Stated, space: Space, deviations: Deviations = None, covariance: Covariances = None
) -> Covariance:
    """Return a problem's Σ, in which `deviations` and `covariance` replace its own, name by name.

    Parameters
    ----------
    deviations
        One number for all, or values or Matern fields by name.
    covariance
        A matrix or an operator over all parameters in order, or such by name or by tuple of names.
    """
    stated = problem.deviations
    if isinstance(stated, Mapping):  # a parameter may have been taken out of the problem since
        stated = {name: x for name, x in stated.items() if name in space.parts}
    own_deviations, own_groups = _read(space, stated, problem.covariance)
    new_deviations, new_groups = _read(space, deviations, covariance)
    replaced = {*new_deviations, *(name for names in new_groups for name in names)}
    deviations = {name: x for name, x in own_deviations.items() if name not in replaced}
    groups = {}
    for names, given in own_groups.items():
        kept = tuple(name for name in names if name not in replaced)
        if kept:
            groups[kept] = _marginal(_subspace(space, names), given, kept)
    return Covariance(space, deviations | new_deviations, groups | new_groups)


def _read(
    space: Space, deviations: Deviations, covariance: Covariances
) -> tuple[dict[str, Any], Groups]:
    """Return both by name, or refuse names that are unknown or that are given twice."""
    if deviations is None:
        deviations = {}
    elif isinstance(deviations, Real):
        require_deviation("deviations", deviations)
        deviations = dict.fromkeys(space.parts, deviations)
    elif not isinstance(deviations, Mapping):
        takes = "one number, or a dictionary by parameter name"
        raise validation.refusal("deviations", takes, deviations)
    space.require_names(deviations, "deviations")
    groups: Groups = {}
    if isinstance(covariance, Mapping):
        groups = {key if isinstance(key, tuple) else (key,): x for key, x in covariance.items()}
    elif covariance is not None:
        groups = {tuple(space.parts): covariance}
    if () in groups:
        raise InputError("A covariance must be that of at least one parameter.")
    correlated = [name for names in groups for name in names]
    space.require_names(correlated, "covariance")
    twice = [name for name in correlated if name in deviations or correlated.count(name) > 1]
    if twice:
        raise InputError(f"The uncertainty of {twice[0]!r} is given twice; give it once.")
    return dict(deviations), groups


def _subspace(space: Space, names: tuple[str, ...]) -> Space:
    return Space(space.comm, [space.parts[name] for name in names])


def _marginal(group: Space, given: Any, kept: tuple[str, ...]) -> Any:
    """Return the covariance of those parameters of a group that a decision does not replace."""
    if len(kept) == len(group.parts):
        return given
    if is_operator(given):
        raise InputError(
            f"The problem gives {', '.join(group.parts)} one covariance operator, so replace the "
            "uncertainty of all of them, or of none."
        )
    sizes = [part.size for part in group.parts.values()]
    rows = np.repeat([name in kept for name in group.parts], sizes)
    return as_matrix(group, given)[np.ix_(rows, rows)]
