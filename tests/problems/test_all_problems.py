"""What every bundled problem must do, at a small size."""

from importlib import import_module

import numpy as np
import pytest

from hdsa_tape import InputError, analyze, build, check, invert, read_observations

SMALL = {
    "tracer": {"cells": 24, "steps": 4},
    "membrane": {"cells": 8},
    "plume": {"cells": 8},
    "glacier": {"cells": 8, "layers": 2},
    "aquifer": {"cells": 10, "layers": 3},
}
LONG_TO_COMPILE = ("tracer", "glacier", "aquifer")


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(name, marks=[pytest.mark.slow] * (name in LONG_TO_COMPILE)) for name in SMALL
    ],
)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def problem(name):
    return build(name, **SMALL[name])


def test_check_passes_on_the_frozen_engine(problem):
    table = check(problem, engine="frozen")
    assert table.passed, str(table)


def test_predicted_change_agrees_with_a_fresh_inversion(name, problem, monkeypatch):
    invert(problem, engine="frozen", progress=False)
    result = analyze(problem, engine="frozen", progress=False)
    assert result.gradient_norm <= 1e-8
    generator = np.random.default_rng(0)
    theta = {key: 1e-5 * generator.normal(size=len(s)) for key, s in result.indices.items()}

    module = import_module(f"hdsa_problems.{name}")
    nominal_inputs = module.nominal_inputs

    def changed_inputs(space):
        inputs = nominal_inputs(space)
        for key, parameter in problem.parameters.items():
            modes = [mode if np.isscalar(mode) else mode.dat.data_ro for mode in parameter.basis]
            getattr(inputs, key).dat.data[:] += np.tensordot(theta[key], modes, axes=1)
        return inputs

    monkeypatch.setattr(module, "nominal_inputs", changed_inputs)
    changed = build(name, data=problem.observations, **SMALL[name])
    z = result.estimate.dat.data_ro
    start = changed.functional.controls[0].copy_data()
    start.dat.data[:] = z
    changed.functional(start)
    invert(changed, progress=False)

    step = changed.functional.controls[0].tape_value().dat.data_ro - z
    actual = result.curvature.informed().project(step)
    predicted = result.curvature.informed().derivative(np.concatenate(list(theta.values())))
    assert np.linalg.norm(actual - predicted) < 1e-3 * np.linalg.norm(predicted)


def test_written_observations_in_any_order_give_the_same_objective(name, tmp_path):
    first = build(name, seed=3, noise=0.02, **SMALL[name])
    header, *rows = first.observations.to_csv().splitlines(keepends=True)
    np.random.default_rng(0).shuffle(rows)
    (tmp_path / "data.csv").write_text(header + "".join(rows))
    second = build(name, data=read_observations(tmp_path / "data.csv"), **SMALL[name])
    assert float(second.functional.functional) == float(first.functional.functional)


@pytest.mark.parametrize(
    ("bundled", "options", "cause"),
    [
        ("tracer", {"cells": 0}, "cells"),
        ("tracer", {"steps": 0}, "steps"),
        ("tracer", {"seed": -1}, "seed"),
        ("tracer", {"noise": -0.1}, "noise"),
        ("membrane", {"cells": 12}, "multiple of 8"),
        ("plume", {"dimension": 4}, "2 or 3"),
        ("glacier", {"layers": 1}, "layers"),
        ("aquifer", {"permeability": "absent.inc"}, "cannot read .* absent.inc"),
    ],
)
def test_bad_option(bundled, options, cause):
    with pytest.raises(InputError, match=cause):
        build(bundled, **options)
