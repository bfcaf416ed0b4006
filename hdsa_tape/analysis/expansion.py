"""The derivative of the estimate in the informed modes, as plain data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdsa_tape.linalg.space import Array


def square_root(gram: Array) -> Array:
    """Return F with FᵀF = `gram`, which is positive semidefinite and may be badly scaled."""
    scale = np.sqrt(np.abs(np.diag(gram)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    return np.sqrt(values.clip(0))[:, None] * vectors.T * scale


class Indices(ABC):
    """The indices of a result.

    Attributes
    ----------
    eigenvalues
        Those that are at hand, descending.
    fields
        The names of the parameters that are fields.
    comm
        The ranks that the fields are spread over, or None if they are whole.
    """

    eigenvalues: Array
    fields: tuple[str, ...]
    comm: Any

    @property
    @abstractmethod
    def sizes(self) -> dict[str, int]:
        """The number of each parameter's entries on this rank."""

    @abstractmethod
    def indices(self, rank: int) -> dict[str, Array]:
        """Return Sᵢ = ‖P D eᵢ‖ in the norm W_z, for a subspace of this dimension."""

    @abstractmethod
    def set_indices(self, rank: int) -> dict[str, float]:
        """Return the set index of each parameter."""

    @abstractmethod
    def gathered(self) -> Indices:
        """Return them with whole fields, which is right on rank 0."""

    @abstractmethod
    def scattered(self, positions: dict[str, Any], comm: Any) -> Indices:
        """Invert `gathered`, given the positions of this rank's entries of each field."""

    def joined(self, rows: Array) -> Array:
        """Return on rank 0 the rows of all ranks, in their order; on the others, their own."""
        pieces = None if self.comm is None else self.comm.gather(rows)
        return rows if pieces is None else np.concatenate(pieces)

    def largest(self, values: dict[str, Array]) -> float:
        """Return the largest magnitude in arrays that are laid out as the indices are."""
        local = max((float(np.abs(v).max(initial=0)) for v in values.values()), default=0.0)
        return local if self.comm is None else max(self.comm.allgather(local))

    def leading(self, indices: dict[str, Array], count: int) -> list[tuple[str, int, float]]:
        """Return the largest indices as (name, position, value), the same on every rank.

        Positions in a field count through the ranks in order.
        """
        found: list[tuple[str, int, float]] = []
        for name, values in indices.items():
            spread = name in self.fields and self.comm is not None
            offset = (self.comm.exscan(len(values)) or 0) if spread else 0
            order = np.argsort(-values, kind="stable")[:count]
            best = [(name, offset + int(i), float(values[i])) for i in order]
            found += [e for part in self.comm.allgather(best) for e in part] if spread else best
        return sorted(found, key=lambda entry: -entry[2])[:count]


@dataclass(frozen=True, eq=False)
class Expansion(Indices):
    """P D = −V diag(weights) VᵀB for any rank up to k, without V itself.

    Attributes
    ----------
    eigenvalues
        λⱼ, descending, of shape (k,).
    weights
        1/(1 + λⱼ). Without regularisation VᵀH V = I and the weights are 1.
    gram
        VᵀW_z V, of shape (k, k).
    couplings
        VᵀB by parameter name, of shape (k, size). A field has this rank's columns.
    set_grams
        VᵀB M⁻¹ BᵀV by parameter name, of shape (k, k); M is that parameter's inner product.
    """

    eigenvalues: Array
    weights: Array
    gram: Array
    couplings: dict[str, Array]
    set_grams: dict[str, Array]
    fields: tuple[str, ...] = ()
    comm: Any = None

    @property
    def sizes(self) -> dict[str, int]:
        return {name: block.shape[1] for name, block in self.couplings.items()}

    def _factor(self, rank: int) -> Array:
        return square_root(self.gram[:rank, :rank]) * self.weights[:rank]

    def indices(self, rank: int) -> dict[str, Array]:
        """Return Sᵢ = ‖P D eᵢ‖ = ‖Σⱼ vⱼ (vⱼᵀB eᵢ)/(1 + λⱼ)‖ in the norm W_z (Theorem 1)."""
        factor = self._factor(rank)
        return {n: np.linalg.norm(factor @ c[:rank], axis=0) for n, c in self.couplings.items()}

    def set_index(self, name: str, rank: int) -> tuple[float, Array]:
        """Return the largest singular value σ of a parameter's columns of P D.

        With it comes y such that M⁻¹BᵀV y is the perturbation of unit norm that attains it.
        """
        factor = self._factor(rank)
        values, vectors = np.linalg.eigh(factor @ self.set_grams[name][:rank, :rank] @ factor.T)
        if rank == 0 or values[-1] <= 0:
            return 0.0, np.zeros(rank)
        largest = float(np.sqrt(values[-1]))
        return largest, factor.T @ vectors[:, -1] / largest

    def set_indices(self, rank: int) -> dict[str, float]:
        return {name: self.set_index(name, rank)[0] for name in self.couplings}

    def gathered(self) -> Expansion:
        couplings = dict(self.couplings)
        for name in self.fields:
            couplings[name] = self.joined(couplings[name].T).T
        return replace(self, couplings=couplings, comm=None)

    def scattered(self, positions: dict[str, Any], comm: Any) -> Expansion:
        own = {name: self.couplings[name][:, positions[name]] for name in self.fields}
        return replace(self, couplings=self.couplings | own, comm=comm)
