"""The optimiser on NIST's nonlinear regressions: badly scaled, and with no regularisation."""

from functools import cache

import numpy as np
import pytest
import sympy

from hdsa_tape import analyze, invert
from support.dense import DenseModel, Derivatives, part
from support.nist import read_regression

FORMULAS = {
    "Misra1a": "b0 * (1 - exp(-b1 * x))",
    "Chwirut2": "exp(-b0 * x) / (b1 + b2 * x)",
    "DanWood": "b0 * x**b1",
    "Rat42": "b0 / (1 + exp(b1 - b2 * x))",
    "Thurber": "(b0 + b1*x + b2*x**2 + b3*x**3) / (1 + b4*x + b5*x**2 + b6*x**3)",
}


@cache
def regression(name):
    """Return the two starts, the certified values, and (b, shift of y) ↦ Derivatives."""
    data = read_regression(name)
    x, y = data.x, data.y
    symbols, f = sympy.symbols(f"b:{len(data.parameters)}"), sympy.sympify(FORMULAS[name])
    terms = [f, *sympy.Matrix([f]).jacobian(symbols), *sympy.hessian(f, symbols)]
    evaluate = sympy.lambdify([symbols, sympy.Symbol("x")], terms, cse=True)

    def derivatives(b, shift, unit=1.0):
        rows = np.array(np.broadcast_arrays(*evaluate(b, x)))
        r, jacobian = rows[0] - y - shift, rows[1 : 1 + len(b)]
        hessian = jacobian @ jacobian.T + (rows[1 + len(b) :] @ r).reshape(len(b), -1)
        mixed = -jacobian.sum(axis=1, keepdims=True)
        return Derivatives(
            unit * r @ r, 2 * unit * jacobian @ r, 2 * unit * hessian, None, 2 * unit * mixed
        )

    return data.starts, data.parameters, derivatives


@pytest.mark.parametrize("unit", [0.5, 1.0, 1e-14, 1e8])
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", FORMULAS)
def test_certified_values_are_reached_whatever_the_units_of_the_objective(name, start, unit):
    starts, certified, derivatives = regression(name)
    model = DenseModel(lambda b, t: derivatives(b, t, unit), starts[start], [part("shift", 1)])
    inversion = invert(model, progress=False)
    assert inversion.converged
    assert inversion.gradient_norm <= 1e-8 or "above the tolerance" in inversion.message
    np.testing.assert_allclose(inversion.estimate, certified, rtol=1e-7)


@pytest.mark.parametrize("name", FORMULAS)
def test_unprojected_change_agrees_with_refitting(name):
    starts, _, derivatives = regression(name)

    def fitted(shift):
        model = DenseModel(lambda b, t: derivatives(b, t + shift), starts[1], [part("shift", 1)])
        return model, invert(model, progress=False).estimate

    model = fitted(0.0)[0]
    model.deviations = {"shift": 1e-3}
    result = analyze(model, progress=False)
    difference = (fitted(1e-3)[1] - fitted(-1e-3)[1]) / 2e-3
    np.testing.assert_allclose(result.change("shift"), difference, rtol=1e-4, atol=1e-9)
    assert result.indices["shift"][0] == pytest.approx(np.linalg.norm(difference), rel=1e-4)
    assert not result.settings["projected"] and "unprojected" in result.summary()
    assert result.diagnostics["warnings"] == []
