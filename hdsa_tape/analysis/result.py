"""The outcome of an analysis. Importing this needs neither Firedrake nor MPI."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Never, cast

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Estimate, Record
from hdsa_tape.analysis.diagnostics import diagnose
from hdsa_tape.analysis.expansion import Expansion, Indices
from hdsa_tape.analysis.fit import Fit
from hdsa_tape.analysis.impact import Impact
from hdsa_tape.analysis.updates import FirstOrderUpdate, SecondOrderUpdate
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.lanczos import count_above
from hdsa_tape.linalg.space import Array
from hdsa_tape.presenter import presenter

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from pandas import DataFrame
    from xarray import Dataset

    from hdsa_tape.analysis.measure import Measure
    from hdsa_tape.analysis.recurrence import Recurrence
    from hdsa_tape.analysis.solution import Solution
    from hdsa_tape.analysis.subspace import Subspace
    from hdsa_tape.curvature.basis.eigenpairs import Eigenpairs
    from hdsa_tape.curvature.protocol import Curvature
    from hdsa_tape.problem.covariance import Covariance
    from hdsa_tape.problem.inverse_problem import InverseProblem


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """How the estimate depends on the parameters, and how far to trust that.

    On several ranks, call every method on all of them.

    Attributes
    ----------
    indices
        By parameter name, the norm of the change of the estimate when an entry rises by 1, in the
        informed directions. For a field, this rank's degrees of freedom. Without `has_eigenpairs`,
        those of a large field are sampled at the first use.
    set_indices
        The largest change of the estimate that a perturbation of unit norm causes, by name.
    fit
        How well the model fits the data at the estimate.
    eigenvalues
        The converged λⱼ, descending; the first `rank` are kept. Without `has_eigenpairs` they are
        found at the first use, which is slow, and a loaded result has only the leading few.
    rank, lambda_min
        The dimension of the informed subspace, and its threshold.
    alpha
        The length scale of the first-order update.
    objective, gradient_norm
        J and ‖g‖₂ at the estimate.
    diagnostics
        Plain data on how far to trust the result, with its `findings` and `warnings` in words.
    settings
        The options of the analysis: `eigensolver`, `projected`, `gauss_newton`, `lambda_floor`...
    locations
        Where each parameter's entries live, of shape (size, dimension), or None.
    history
        The iterations of `invert` that led here, or else one entry for the estimate.
    engine, hessian_actions, seconds
        The engine used, and the cost of the `inversion` and of the `analysis`.
    provenance
        How it was made, as plain data: the versions, and any problem, options and command.
    """

    expansion: Indices
    rank: int
    lambda_min: float
    alpha: float
    objective: float
    gradient_norm: float
    engine: str
    hessian_actions: dict[str, int]
    seconds: dict[str, float]
    history: list[Record]
    diagnostics: Record
    settings: Record
    locations: dict[str, Array | None]
    # Plain data from which `at` derives the diagnostics at another threshold.
    evidence: Record = field(default_factory=dict)
    provenance: Record = field(default_factory=dict)
    # What `effects` is made from, and the fit. A result stored by the first release has neither.
    impact: Impact | None = None
    fit: Fit | None = None
    # A loaded result lacks these.
    problem: InverseProblem | None = None
    subspace: Subspace | Recurrence[Result] | None = None

    @property
    def has_eigenpairs(self) -> bool:
        """Whether the analysis kept them, which at a high rank it does not."""
        return isinstance(self.expansion, Expansion)

    @property
    def _by_eigenpairs(self) -> Result:
        """This result, or else the same from eigenpairs, which are found at the first use."""
        if self.has_eigenpairs:
            return self
        if self.subspace is None:
            raise InputError(
                f"This result was stored without eigenpairs, as its rank is {self.rank:,}, so it "
                f"holds its own threshold alone, λ_min = {self.lambda_min:g}. Analyse again with "
                'another lambda_min, or with eigensolver="lanczos" to keep them all.'
            )
        return cast("Recurrence[Result]", self.subspace).by_eigenpairs

    @property
    def eigenvalues(self) -> Array:
        if self.subspace is None:
            return self.expansion.eigenvalues
        return self._by_eigenpairs.expansion.eigenvalues

    @cached_property
    def indices(self) -> dict[str, Array]:
        return self.expansion.indices(self.rank)

    @cached_property
    def set_indices(self) -> dict[str, float]:
        return self.expansion.set_indices(self.rank)

    @cached_property
    def ranking(self) -> dict[str, float]:
        """The size of each parameter's effect, by which they are ranked, the largest first.

        With one control it is the `rms` of `effects`. With several it is the largest effect on any
        of them, in multiples of that control's standard error. Where some parameters have a
        deviation, one with neither that nor a basis comes last, whatever its size.
        """
        if self.impact is not None:
            return self.impact.scores(self.rank)
        return dict(sorted(self.set_indices.items(), key=lambda entry: -entry[1]))

    @property
    def effects(self) -> DataFrame:
        """What each parameter's error does to each control, in its units, in the order of rank.

        The error is one standard deviation, or else a change of 1. A number has the signed
        `change`, also `relative` to its size and in `standard_errors`. A field has the `rms` and
        the `largest` change in the region, in the informed directions, and the rms of its `whole`
        change. That can be the smaller, as its two parts may cancel. It is NaN if J is not convex
        at the estimate, if `max_actions` was reached, and for the last of very many parameters.
        Where the effect's map is of the whole change too, `whole_largest` is its peak.
        Beside other controls, a field has `standard_errors` too. The ranking goes by `score`,
        which with one control is the size of its effect. The `label` and the `error` are the
        parameter's, as text. For a parameter of many entries with a deviation, `rms` and `largest`
        are those of the change's standard deviation, so one of its errors may well do more.
        """
        return presenter().effects(self)

    @property
    def estimates(self) -> DataFrame:
        """The `value` and the `standard_error` of each control that is a number."""
        return presenter().estimates(self)

    def leading(self, count: int = 10) -> list[tuple[str, int, float]]:
        """Return the largest indices as (name, position, value)."""
        validation.optional(validation.whole, "count", count)  # None lists all
        return self.expansion.leading(self.indices, count)

    def at(self, lambda_min: float | None = None, *, rank: int | None = None) -> Result:
        """Return the result for another threshold or rank.

        With eigenpairs that takes no new solve. Without, a threshold is analysed anew, and a rank
        has to find them.
        """
        if (lambda_min is None) == (rank is None):
            raise InputError("Give either lambda_min or rank.")
        if not self.settings["projected"]:
            raise InputError("Unprojected indices have no threshold and no rank to change.")
        if not self.has_eigenpairs:
            return self._anew(lambda_min, rank)
        floor = self.settings["lambda_floor"]
        known = len(self.eigenvalues)
        if lambda_min is not None:
            if validation.positive("lambda_min", lambda_min) < floor:
                raise InputError(
                    f"This result holds the eigenpairs down to {floor:g}, so lambda_min must be "
                    f"at least that, not {lambda_min:g}. Analyse again for a lower one."
                )
            rank = count_above(self.eigenvalues, lambda_min)
        else:
            rank = validation.whole("rank", rank, 0, known)
            above_all = 2 * self.eigenvalues.max(initial=floor)
            lambda_min = self.eigenvalues[rank - 1] if rank else above_all
        diagnostics = diagnose(
            self.expansion, int(rank), float(lambda_min), self.evidence, self.impact
        )
        return replace(
            self,
            rank=int(rank),
            lambda_min=float(lambda_min),
            diagnostics=diagnostics,
            impact=self.impact and self.impact.at(int(rank)),
        )

    def _anew(self, lambda_min: float | None, rank: int | None) -> Result:
        """Answer `at` for a result that has no eigenpairs."""
        if lambda_min is None:
            if validation.whole("rank", rank) == self.rank:
                return self
        elif validation.positive("lambda_min", lambda_min) == self.lambda_min:
            return self
        if lambda_min is None or self.subspace is None:
            other = self._by_eigenpairs.at(lambda_min, rank=rank)
        else:
            other = cast("Recurrence[Result]", self.subspace).at(float(lambda_min))
        # What was found of the model and of the estimate holds at any threshold.
        evidence = other.evidence | {key: self.evidence.get(key) for key in ("trial", "remarks")}
        diagnostics = diagnose(
            other.expansion, other.rank, other.lambda_min, evidence, other.impact
        )
        return replace(
            other,
            evidence=evidence,
            diagnostics=diagnostics,
            history=self.history,
            provenance=self.provenance,
            hessian_actions=self.hessian_actions | {"analysis": other.hessian_actions["analysis"]},
            seconds=self.seconds | {"analysis": other.seconds["analysis"]},
        )

    def indices_by_rank(self) -> dict[str, Array]:
        """Return the indices for every rank r = 0 … len(eigenvalues), in row r."""
        expansion = self._by_eigenpairs.expansion
        rows = [expansion.indices(r) for r in range(len(expansion.eigenvalues) + 1)]
        return {name: np.array([row[name] for row in rows]) for name in expansion.sizes}

    @property
    def analysed(self) -> Subspace | Recurrence[Result]:
        """What the analysis left. It is for the analysis and its files, not for a decision."""
        if self.subspace is None:
            raise InputError(
                "A loaded result holds the indices but not the tape. "
                "Build the problem and call analyze to get fields, updates or predictions."
            )
        return self.subspace

    @property
    def solution(self) -> Solution:
        """The estimate with its model, as the decisions need it."""
        return self.analysed.solution

    @property
    def eigenpairs(self) -> Eigenpairs:
        """What the eigensolver left. It is for the analysis and its files, not for a decision."""
        return cast("Subspace", self._by_eigenpairs.analysed).pairs

    @property
    def curvature(self) -> Curvature:
        """H⁻¹ and the derivative of the estimate, for a decision of your own.

        Each use of this gives a new one, so keep it: its solves start from its earlier ones.
        """
        return self.analysed.curvature(self.lambda_min, self.rank)

    @property
    def measure(self) -> Measure:
        """Says how large a change of the estimate is, in the controls' units."""
        return self.solution.measure

    @property
    def covariance(self) -> Covariance:
        """The covariance Σ of the parameters, as the problem states it."""
        return self.solution.covariance()

    @property
    def estimate(self) -> Estimate:
        """A copy of z*: a Function or a float, or a list of them for several controls."""
        return self.solution.controls.to_object(self.solution.z)

    def mode(self, j: int) -> Estimate:
        """Return the eigenvector vⱼ, of the same kind as `estimate`."""
        count = len(self._by_eigenpairs.eigenvalues)
        if not validation.is_whole(j, 0, count - 1):
            raise InputError(f"There is no mode {validation.shown(j)}: this result has {count}.")
        return self.solution.controls.to_object(self.eigenpairs.vectors[:, j])

    def change(self, name: str, i: int = 0) -> Estimate:
        """Return the change of the estimate when entry i rises by 1. Its norm is the index.

        It costs one Hessian action, or without eigenpairs a short recurrence.
        """
        return self.solution.controls.to_object(self.analysed.change(name, i, self.rank))

    def worst(self, name: str) -> tuple[Array, Estimate]:
        """Return the perturbation of unit norm that attains a set index, and its effect."""
        return self.analysed.worst(name, self.rank)

    def first_order_update(self, *, alpha: float | None = None) -> FirstOrderUpdate:
        """Return R̃, which makes the estimate stationary; by default with this result's α."""
        alpha = validation.optional(validation.positive, "alpha", alpha)
        return self.solution.first_order_update(alpha)

    def second_order_update(self, *, epsilon: float = 1e-3) -> SecondOrderUpdate:
        """Return the update that lifts each λ ≤ −1 to −1 + ε. Finding those takes actions."""
        return SecondOrderUpdate.of(self.curvature, validation.positive("epsilon", epsilon))

    def to_df(self) -> DataFrame:
        """Return the indices as a pandas DataFrame, a row for each."""
        return presenter().to_df(self)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str = "indices",
        count: int = 15,
        parameter: str | None = None,
        control: str | None = None,
        quantity: str | None = None,
        title: str | None = None,
        cmap: str | Colormap | None = None,
        vmin: float | None = None,
        vmax: float | None = None,
        slice: Mapping[str, float] | None = None,
        **unknown: Never,
    ) -> Axes:
        """Draw one figure, and return the Matplotlib axes.

        Text is wrapped to the size that the axes have now, in the fonts of your rcParams. A mesh in
        metres that spans 3 km or more is drawn in kilometres, and so is what you add to its axes.

        Parameters
        ----------
        ax
            The axes to draw on; by default, those of a new figure.
        kind
            The "estimate"; one parameter's "effect" on it, which is all of its change unless the
            title says otherwise; the "informed_effect", the part that the ranking counts; the
            "sensitivity" to each place in a parameter; the "fit", as measured against modelled;
            the "residuals"; the "effects", "indices" or "set_indices" as bars; or the "spectrum".
            A loaded result also draws the answers in its folder, such as "posterior" or "budget".
        count
            The most bars or numbers to draw.
        parameter
            Its name. By default the leader, or for a sensitivity the leading field.
        control
            Its name. By default the first field, or else all the numbers. With "effects", the
            bars are then in its unit.
        quantity
            An observed quantity, or a vector. By default what has the most readings.
        title
            Which figure of such an answer to draw, as in `Answer.plot`. By default its first.
        cmap, vmin, vmax
            A map's colours and their limits, or the limits of a curve. For a signed field, one
            limit sets both.
        slice
            Where to cut a field, in the mesh's unit, such as `{"z": 0.5}`. By default a volume is
            cut at the z where it varies most within the region. A plane's slice is a curve.
        """
        takes = "ax, kind, count, parameter, control, quantity, title, cmap, vmin, vmax and slice"
        validation.no_keywords("plot", unknown, f"it takes {takes}")
        names = {"parameter": parameter, "control": control, "quantity": quantity, "title": title}
        look = {"cmap": cmap, "vmin": vmin, "vmax": vmax, "slice": slice}
        return presenter().plot(self, ax, kind, count, names, **look)

    def summary(self) -> str:
        """Return the leading parameters and the diagnostics in plain words."""
        return presenter().summary(self)

    def save(
        self, directory: str | PathLike[str], *, force: bool = False, **unknown: Never
    ) -> None:
        """Write the result and its report to a folder. `force=True` replaces one that is there."""
        validation.no_keywords("save", unknown, "it takes directory and force")
        validation.path("directory", directory)
        presenter().save(self, directory, force=validation.flag("force", force))

    def to_xarray(
        self,
        grid: Any = None,
        *,
        maps: str | Sequence[str] | None = None,
        crs: Any = None,
        mesh_unit: str | None = None,
    ) -> Dataset:
        """Return the maps on a grid, as an xarray Dataset. It needs the extra `grids`.

        A pixel has the field's own value at its centre, and NaN outside the mesh. The variables are
        `estimate`, `effect_NAME` for each parameter, and `sensitivity_NAME` for one that is a
        field: its indices per unit of area. A loaded result adds the maps of the answers in its
        folder. A vector has a variable for each component, along the mesh's axes.

        An effect is the whole change, unless its `long_name` says otherwise. It is only the part in
        the informed directions where `effects` has no `whole`, at an estimate that is no minimiser,
        and for a stated error of over 12 parts, unless the analysis had a sparse factor.

        Parameters
        ----------
        grid
            A spacing in the mesh's unit, or one for each axis. Or a GeoTIFF, a NetCDF file or an
            xarray object, whose points and coordinate system are taken. By default two pixels lie
            between the nodes where the mesh is fine, with at most two million in all, or fewer for
            over 20 maps.
        maps
            The names of those to take, or their kinds, such as "effect" or "posterior". Only
            "informed_effect" adds the parts of the effects that the ranking counts.
        crs, mesh_unit
            The mesh's coordinate system and its unit, if the problem did not state them. With a
            system, x and y are converted to its unit.
        """
        return presenter().Export(self, grid, maps, crs, mesh_unit).to_xarray()

    def export(
        self,
        file: str | PathLike[str],
        *,
        grid: Any = None,
        maps: str | Sequence[str] | None = None,
        crs: Any = None,
        mesh_unit: str | None = None,
        force: bool = False,
    ) -> None:
        """Write `to_xarray` as NetCDF (.nc), or as a GeoTIFF (.tif) with a band for each map.

        A map in three dimensions has a band for each level. `force=True` replaces a file that is
        there, which stays whole until the new one is.
        """
        presenter().Export(self, grid, maps, crs, mesh_unit).write(file, force)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return f"<Result: rank {self.rank}, parameters {list(self.expansion.sizes)}>"

    def _repr_html_(self) -> str:
        return presenter().result_html(self)
