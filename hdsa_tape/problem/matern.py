"""Matérn fields: a prior for an estimate, or the uncertainty of a field parameter."""

from __future__ import annotations

import math
import operator
import warnings
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat, no_annotations

from hdsa_tape import validation
from hdsa_tape.aliases import FunctionSpace, Ufl, Value
from hdsa_tape.derivatives.equations.arrays import differs, fill, is_real, to_arrays
from hdsa_tape.derivatives.equations.expressions import require_interpolable
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.smoothed_noise import SmoothedNoise
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Sparse
from hdsa_tape.problem.boundary import over_boundary, sharpness
from hdsa_tape.problem.matern_cautions import cautions
from hdsa_tape.problem.matern_coefficients import (
    Anisotropy,
    Coefficients,
    Metric,
    Spans,
    in_form,
    is_uniform,
    varies,
    without_rounding,
)

# The β that keeps the deviation most even, by the cell's number of vertices. That of quadrilaterals
# is hIPPYlib's; on triangles it leaves a corner that one cell fills 12% too low.
_ROBIN = {2: 0.5, 3: 0.66, 4: 1 / 1.42}
# In 3-D the field is so rough that β depends on the cell, here by its number of vertices, and that
# none serves both faces and corners. The second number is the weight of a term for the corners.
_ROBIN_3D = {4: (0.87, 0.55), 6: (1.1, 0.35), 8: (1.3, 0.35)}
_MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14, "ksp_atol": 0.0}


@dataclass
class _Present:
    """What has been found of a field, while its coefficients keep their `values`."""

    given: Coefficients
    values: list[Array]
    spans: Spans
    noise: SmoothedNoise | None = None
    cautions: list[str] | None = None


class Matern:
    """A smooth random field, stated by how far it strays from its mean and over what distance.

    Call it on the estimate for a regularisation, or give it in `deviations` as the uncertainty of
    a parameter that is a field. In d dimensions, with ν = 2 − d/2 and κ = √(8ν)/length, its
    covariance is A⁻¹ M A⁻¹, where

        A = a (S + κ² M + βκ M_boundary),   a = √(Γ(ν)/(4π)^(d/2)) / (deviation κ^ν),

    S is the stiffness matrix and M the mass matrix. The term in β keeps the deviation even up to
    the boundary; in 3-D it is larger on edges and at corners. A length that varies, or an
    anisotropy, changes how distance is measured in S and M. A deviation that varies multiplies
    a field whose deviation is 1, node by node, so it may jump; a node on a jump takes the mean of
    its cells.

    Parameters
    ----------
    space
        Continuous Lagrange elements, in one to three dimensions. The components of a vector are
        independent.
    deviation
        The standard deviation at a point, in the units of the field. In `deviations` a map of it
        may be 0, where the parameter is known.
    length
        The distance at which the correlation has fallen to 0.14, in the units of the mesh.
    mean
        A number, a field or an expression. In `deviations` it is ignored, as a parameter varies
        about its own value.
    anisotropy
        A pair (ratio, direction), such as `(3, velocity)` or `(0.1, (0, 0, 1))`. The length is
        `ratio * length` along the direction, and `length` across it. The size of the direction
        does not count; where it is 0 there is no anisotropy.

    The deviation, the length and the ratio are each a number, a scalar Function of any space or
    an expression. Any of these, the mean and the direction may be a parameter of the problem. A
    factor on a map must then be a Function in the Real space.

    In `deviations`, the parameter must be in `space`, and have no basis.

    In 3-D, from about 10,000 nodes, the prior solves by multigrid until that has paid for a factor.
    With a map of the deviation it always takes a factor. Under bounds it needs one of twice as many
    rows, whatever the memory budget.
    """

    def __init__(
        self,
        space: FunctionSpace,
        deviation: Value,
        length: Value,
        mean: Value = 0,
        *,
        anisotropy: Anisotropy = None,
    ) -> None:
        _require_continuous(space)
        self.space = space
        self.deviation = deviation
        self.length = length
        self.mean = mean
        self.anisotropy = anisotropy
        self._mesh = space.mesh()
        self._degree = int(np.max(space.ufl_element().degree()))
        self._latest: _Present | None = None
        _require_mean(mean, space)
        for caution in cautions_of(self):
            warnings.warn(caution, RuntimeWarning, stacklevel=2)

    def __repr__(self) -> str:
        given = self._given
        # One rank may print alone, and reading a map takes all of them.
        is_local = self.space.comm.size == 1 or (given.is_plain and not varies(given.deviation))
        spans = given.spans() if is_local or self._latest is None else self._latest.spans
        text = f"deviation={spans.deviation}, length={spans.length}"
        if spans.ratio is not None:
            text += f", {spans.ratio} times that along a direction"
        return f"Matern({text})"

    def __call__(self, z: Value) -> AdjFloat:
        """Return R = ½ (A d)ᵀ M⁻¹ (A d), d = z − mean: the negative log density, taped.

        `z` is a Function in the space, or an expression, which is interpolated into it.
        """
        if place := spans_of(self).zero_at:
            raise InputError(
                f"The deviation of a Matern prior must be positive, but is 0 at {place}. Give it "
                "a small value there, or hold the estimate there with bounds."
            )
        space = self.space
        shape = self.space.value_shape
        if getattr(z, "ufl_shape", None) != shape or not isinstance(z, ufl.core.expr.Expr):
            raise InputError(
                f"A Matern prior is called on a Function or an expression of the shape {shape}, "
                f"not on {_describe(z)}."
            )
        if not isinstance(z, fd.Function):
            require_interpolable("z", z, self._mesh, from_others=True)
            z = fd.Function(space).interpolate(z)
        elif not same_space(z.function_space(), space):
            raise InputError(
                "The Matern prior is called on a Function of another space or mesh than its own. "
                "Make it with z.function_space()."
            )
        white = fd.Function(space)
        u = fd.TrialFunction(space)
        v = fd.TestFunction(space)
        departure = z - self._mean()
        if varies(self.deviation):
            departure = fd.Function(space).interpolate(departure / self._given.scales())
        metric = self._given.metric()
        load = self._operator(departure, v, metric)
        mass = self._mass(u, v, metric) * self._dx
        fd.solve(mass == load, white, solver_parameters=_MASS_SOLVER)
        return fd.assemble(0.5 * self._mass(white, white, metric) * self._dx)

    @no_annotations
    def sample(self, seed: int | None = None) -> fd.Function:
        """Return a random field, mean included: the same for the same seed, mesh and ranks."""
        entropy = None if seed is None else [validation.whole("seed", seed), self.space.comm.rank]
        field = fd.Function(self.space, name="sample").interpolate(self._mean())
        (mean,) = to_arrays(field)
        white = np.random.default_rng(entropy).standard_normal((len(mean), 1))
        return fill(field, [mean + noise_of(self).root(white)[:, 0]])

    @no_annotations
    def variance(self) -> fd.Function:
        """Return the variance at each node, which is close to the square of `deviation`.

        It is exact but on large meshes, where it is sampled, with a warning that says how well.
        """
        variance = noise_of(self).variance
        if variance.error:
            text = f"On so large a mesh each node's variance is sampled, to {variance.error:.0%}."
            warnings.warn(text, RuntimeWarning, stacklevel=3)
        return fill(fd.Function(self.space, name="variance"), [variance.pointwise])

    @property
    def _dx(self) -> ufl.Measure:
        return fd.dx(domain=self._mesh, degree=2 * self._degree)

    @property
    def _given(self) -> Coefficients:
        return Coefficients(self.space, self.deviation, self.length, self.anisotropy)

    def _present(self) -> _Present:
        """Return what is known at the present coefficients, or refuse those."""
        given = self._given
        values = given.values()
        latest = self._latest
        is_same = latest is not None and all(map(operator.is_, given, latest.given))
        if latest is None or not is_same or differs(values, latest.values, self.space.comm):
            latest = self._latest = _Present(given, values, given.spans())
        return latest

    def _kappa(self, metric: Metric) -> Ufl:
        return math.sqrt(8 * (2 - self._mesh.topological_dimension / 2)) / metric.length

    def _volume(self, metric: Metric) -> Ufl:
        """Return ρ = κᵈ/r, a volume in units of the local lengths over that in the mesh's."""
        return self._kappa(metric) ** self._mesh.topological_dimension / metric.ratio

    def _mass(self, u: Ufl, v: Ufl, metric: Metric) -> Ufl:
        # A uniform ρ cancels between A and M.
        return fd.inner(u, v) if self._given.is_plain else self._volume(metric) * fd.inner(u, v)

    def _operator(self, u: Ufl, v: Ufl, metric: Metric) -> ufl.Form:
        """Return A. It holds a uniform deviation, and is for a deviation of 1 if that varies."""
        mesh = self._mesh
        d = mesh.topological_dimension
        nu = 2 - d / 2
        kappa = self._kappa(metric)
        deviation = 1 if varies(self.deviation) else in_form(self.deviation, mesh)
        factor = math.sqrt(math.gamma(nu) / (4 * math.pi) ** (d / 2))
        if self._given.is_plain:
            a = factor / (deviation * kappa**nu)
        else:
            a = factor * self._volume(metric) / (deviation * kappa**2)
        inside = metric.stretched(fd.grad(u), fd.grad(v)) + kappa**2 * fd.inner(u, v)
        on_boundary = a * self._robin(metric) * fd.inner(u, v)
        return a * inside * self._dx + over_boundary(on_boundary, mesh, 2 * self._degree)

    def _robin(self, metric: Metric) -> Ufl:
        """Return the boundary's term: that of a plain field, in the units of the local lengths."""
        mesh = self._mesh
        kappa = self._kappa(metric)
        outwards = 1  # the length along the normal, over that across the direction
        stretched = None  # what becomes of n ds, once the long axis is shrunk to the others
        if metric.direction is not None:
            n = fd.FacetNormal(mesh)
            e = metric.direction
            outwards = fd.sqrt(metric.stretched(n, n))
            stretched = (n + (metric.ratio - 1) * fd.dot(n, e) * e) / metric.ratio
        if mesh.topological_dimension < 3:
            return _ROBIN[mesh.ufl_cell().num_vertices] * kappa * outwards
        beta, corners = _ROBIN_3D[mesh.ufl_cell().num_vertices if self._degree == 1 else 8]
        return (beta * kappa + corners * sharpness(mesh, stretched)) * outwards

    def _mean(self) -> Ufl:
        """Return the mean as something uniform, or as a field of the space."""
        mean = in_form(self.mean, self._mesh)
        shape = self.space.value_shape
        own = isinstance(mean, fd.Function) and same_space(mean.function_space(), self.space)
        ready = own or is_uniform(mean)
        if mean.ufl_shape != shape:
            mean = fd.as_tensor(np.frompyfunc(lambda _: mean, 1, 1)(np.zeros(shape)).tolist())
        return mean if ready else fd.Function(self.space).interpolate(mean)


def spans_of(field: Matern) -> Spans:
    """Return what its present deviation and lengths come to, or refuse them."""
    return field._present().spans


@no_annotations
def noise_of(field: Matern) -> SmoothedNoise:
    """Return the covariance at the present coefficients. The latest is kept."""
    present = field._present()
    if present.noise is not None:
        return present.noise
    space = field.space
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    metric = present.given.metric()
    layout = Layout(space.comm, space)
    forms = field._operator(u, v, metric), field._mass(u, v, metric) * field._dx
    elliptic, mass = (
        Sparse.from_csr(layout, layout, fd.assemble(a, mat_type="aij").petscmat.getValuesCSR())
        for a in forms
    )
    scales = None
    if varies(field.deviation):
        scales = np.repeat(without_rounding(present.given.scales()), space.block_size)
    present.noise = SmoothedNoise(elliptic, mass, field._mesh.topological_dimension, scales)
    return present.noise


def cautions_of(field: Matern) -> list[str]:
    """Say why the field's deviation may be off on its mesh."""
    present = field._present()
    if present.cautions is None:
        present.cautions = cautions(present.given, present.spans, lambda: noise_of(field))
    return present.cautions


def same_space(one: FunctionSpace, other: FunctionSpace) -> bool:
    """Whether two spaces have the same nodes, though one may be part of a mixed space."""
    return len(one) == 1 and one.mesh() is other.mesh() and one.ufl_element() == other.ufl_element()


def _describe(value: Value) -> str:
    shape = getattr(value, "ufl_shape", ())
    return f"a {type(value).__name__}" + (f" of the shape {shape}" if shape else "")


def _require_continuous(space: FunctionSpace) -> None:
    if not isinstance(space, fd.functionspaceimpl.WithGeometry):
        hint = " Give its function_space()." if isinstance(space, fd.Function) else ""
        raise InputError(f"A Matern field needs a function space, not {_describe(space)}.{hint}")
    if len(space) > 1:
        raise InputError("A Matern field cannot be mixed. Make one for each part, space.sub(i).")
    element = space.ufl_element()
    if is_real(space) or element not in ufl.H1 or element.mapping() != "identity":
        raise InputError(
            'A Matern field needs continuous elements, such as FunctionSpace(mesh, "P", 1), not '
            f"{element.shortstr()}: its operator takes gradients. Use such a field, and "
            "interpolate it into this space where the model needs that."
        )


def _require_mean(mean: Value, space: FunctionSpace) -> None:
    what = "The mean of a Matern field"
    if isinstance(mean, ufl.core.expr.Expr | fd.Constant):
        require_interpolable(what, mean, space.mesh(), from_others=True)
    else:
        array = validation.as_array(mean)
        if array is None or not np.isfinite(array).all():
            raise validation.refusal(what, "a finite number, a field or an expression", mean)
    shape = mean.ufl_shape if hasattr(mean, "ufl_shape") else np.shape(mean)
    if shape not in ((), space.value_shape):
        raise InputError(f"{what} has the shape {shape}, and its space {space.value_shape}.")
