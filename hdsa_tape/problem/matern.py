"""Matérn fields: a prior for an estimate, or the uncertainty of a field parameter."""

from __future__ import annotations

import math
import warnings
from numbers import Real

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat, no_annotations

from hdsa_tape import validation
from hdsa_tape.aliases import FunctionSpace, Ufl, Value
from hdsa_tape.derivatives.equations.arrays import fill, is_real, to_arrays
from hdsa_tape.derivatives.equations.expressions import require_interpolable
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.smoothed_noise import SmoothedNoise
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Sparse
from hdsa_tape.problem.boundary import over_boundary, sharpness

# The β that keeps the deviation most even, by the cell's number of vertices. That of quadrilaterals
# is hIPPYlib's; on triangles it leaves a corner that one cell fills 12% too low.
_ROBIN = {2: 0.5, 3: 0.66, 4: 1 / 1.42}
# In 3-D the field is so rough that β depends on the cell, here by its number of vertices, and that
# none serves both faces and corners. The second number is the weight of a term for the corners.
_ROBIN_3D = {4: (0.87, 0.55), 6: (1.1, 0.35), 8: (1.3, 0.35)}
_MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14, "ksp_atol": 0.0}


class Matern:
    """A smooth random field, stated by how far it strays from its mean and over what distance.

    Call it on the estimate for a regularisation, or give it in `deviations` as the uncertainty of
    a parameter that is a field. In d dimensions, with ν = 2 − d/2 and κ = √(8ν)/length, its
    covariance is A⁻¹ M A⁻¹, where

        A = a (S + κ² M + βκ M_boundary),   a = √(Γ(ν)/(4π)^(d/2)) / (deviation κ^ν),

    S is the stiffness matrix and M the mass matrix. The term in β keeps the deviation even up to
    the boundary; in 3-D it is larger on edges and at corners.

    Parameters
    ----------
    space
        Continuous Lagrange elements, in one to three dimensions. The components of a vector are
        independent.
    deviation
        The standard deviation at a point, in the units of the field.
    length
        The distance at which the correlation has fallen to 0.14, in the units of the mesh.
    mean
        A number, a field or an expression. In `deviations` it is ignored, as a parameter varies
        about its own value.

    Each of the three may be a Constant, a Function in the Real space or an AdjFloat, and so a
    parameter of the problem.
    """

    def __init__(
        self, space: FunctionSpace, deviation: Value, length: Value, mean: Value = 0
    ) -> None:
        _require_continuous(space)
        self.space = space
        self.deviation = deviation
        self.length = length
        self.mean = mean
        self._mesh = space.mesh()
        self._degree = int(np.max(space.ufl_element().degree()))
        self._noise: tuple[tuple[float, float], SmoothedNoise] | None = None
        _require_mean(mean, space)
        for caution in cautions_of(self):
            warnings.warn(caution, RuntimeWarning, stacklevel=2)

    def __repr__(self) -> str:
        return "Matern(deviation={:g}, length={:g})".format(*numbers_of_field(self))

    def __call__(self, z: Value) -> AdjFloat:
        """Return R = ½ (A d)ᵀ M⁻¹ (A d), d = z − mean: the negative log density, taped.

        `z` is a Function in the space, or an expression, which is interpolated into it.
        """
        numbers_of_field(self)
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
        scalars = self._in_form(self.deviation), self._in_form(self.length)
        load = self._operator(z - self._mean(), v, *scalars)
        fd.solve(fd.inner(u, v) * self._dx == load, white, solver_parameters=_MASS_SOLVER)
        return fd.assemble(0.5 * fd.inner(white, white) * self._dx)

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

    def _operator(self, u: Ufl, v: Ufl, deviation: Ufl, length: Ufl) -> ufl.Form:
        mesh = self._mesh
        d = self._mesh.topological_dimension
        nu = 2 - d / 2
        kappa = math.sqrt(8 * nu) / length
        a = math.sqrt(math.gamma(nu) / (4 * math.pi) ** (d / 2)) / (deviation * kappa**nu)
        form = a * (fd.inner(fd.grad(u), fd.grad(v)) + kappa**2 * fd.inner(u, v)) * self._dx
        return form + over_boundary(a * self._robin(kappa) * fd.inner(u, v), mesh, 2 * self._degree)

    def _robin(self, kappa: Ufl) -> Ufl:
        mesh = self._mesh
        if mesh.topological_dimension < 3:
            return _ROBIN[mesh.ufl_cell().num_vertices] * kappa
        beta, corners = _ROBIN_3D[mesh.ufl_cell().num_vertices if self._degree == 1 else 8]
        return beta * kappa + corners * sharpness(mesh)

    def _in_form(self, value: Value) -> Ufl:
        if isinstance(value, AdjFloat):  # a form would take it for a plain number, off the tape
            return fd.Function(fd.FunctionSpace(self._mesh, "R", 0)).assign(value)
        return value if hasattr(value, "ufl_shape") else fd.Constant(np.array(value, dtype=float))

    def _mean(self) -> Ufl:
        """Return the mean as something uniform, or as a field of the space."""
        mean = self._in_form(self.mean)
        shape = self.space.value_shape
        own = isinstance(mean, fd.Function) and same_space(mean.function_space(), self.space)
        ready = own or _is_uniform(mean)
        if mean.ufl_shape != shape:
            mean = fd.as_tensor(np.frompyfunc(lambda _: mean, 1, 1)(np.zeros(shape)).tolist())
        return mean if ready else fd.Function(self.space).interpolate(mean)


def numbers_of_field(field: Matern) -> tuple[float, float]:
    """Return its present deviation and length, or refuse them."""
    return _positive("deviation", field.deviation), _positive("length", field.length)


@no_annotations
def noise_of(field: Matern) -> SmoothedNoise:
    """Return the covariance at the present deviation and length. The latest is kept."""
    numbers = numbers_of_field(field)
    space = field.space
    if field._noise is None or field._noise[0] != numbers:
        u = fd.TrialFunction(space)
        v = fd.TestFunction(space)
        layout = Layout(space.comm, space)
        forms = field._operator(u, v, *map(fd.Constant, numbers)), fd.inner(u, v) * field._dx
        operator, mass = (
            Sparse.from_csr(layout, layout, fd.assemble(a, mat_type="aij").petscmat.getValuesCSR())
            for a in forms
        )
        field._noise = numbers, SmoothedNoise(operator, mass, field._mesh.topological_dimension)
    return field._noise[1]


def cautions_of(field: Matern) -> list[str]:
    """Say why the field's deviation may be off by more than 10% on its mesh."""
    _, length = numbers_of_field(field)
    mesh = field._mesh
    coordinates = mesh.coordinates
    points = coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    # On an extruded mesh these are the cells of the lowest layer.
    spacing = np.ptp(points[coordinates.cell_node_map().values], axis=1).max(axis=1) / field._degree
    # A graded mesh may well be coarse far away, so most cells decide.
    limit = length / (4 if mesh.ufl_cell() == ufl.tetrahedron and field._degree == 1 else 2)
    counts = np.array([np.sum(spacing > 1.001 * limit), len(spacing)])
    coarse, cells = mesh.comm.allreduce(counts)
    if 2 * coarse > cells:
        return [
            f"The mesh is too coarse for a Matérn length of {length:g}: most nodes are more than "
            f"{limit:.3g} apart, so the field's deviation and length are not as stated. Refine "
            "the mesh, and check that the length is in its units."
        ]
    if mesh.ufl_cell() == ufl.tetrahedron and field._degree > 1:
        return [
            "A Matérn field is rough in 3-D, and on tetrahedra of a higher degree its deviation "
            "differs from node to node by about 20%. Use linear elements."
        ]
    ends = [points.max(axis=0, initial=-np.inf), -points.min(axis=0, initial=np.inf)]
    extents = np.sort(np.max(mesh.comm.allgather(ends), axis=0).sum(axis=0))
    width = extents[-mesh.topological_dimension]
    if length > 2 * width:
        return [
            f"A Matérn length of {length:g} is over twice the domain's least width, {width:g}, so "
            "the field's deviation may differ from the stated one. Its variance() tells."
        ]
    return []


def same_space(one: FunctionSpace, other: FunctionSpace) -> bool:
    """Whether two spaces have the same nodes, though one may be part of a mixed space."""
    return len(one) == 1 and one.mesh() is other.mesh() and one.ufl_element() == other.ufl_element()


def _is_uniform(value: Value) -> bool:
    real = isinstance(value, fd.Function) and is_real(value.function_space())
    return real or isinstance(value, fd.Constant)


def _describe(value: Value) -> str:
    shape = getattr(value, "ufl_shape", ())
    return f"a {type(value).__name__}" + (f" of the shape {shape}" if shape else "")


def _positive(name: str, value: Value) -> float:
    if _is_uniform(value) and value.ufl_shape == ():
        value = float(to_arrays(value)[0][0])
    if not isinstance(value, Real):
        raise InputError(
            f"The {name} of a Matern field is one number: a float, a Constant or a Function in "
            f"the Real space, not {_describe(value)}."
        )
    plain = float(value) if isinstance(value, float) else value
    return validation.positive(f"The {name} of a Matern field", plain)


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
