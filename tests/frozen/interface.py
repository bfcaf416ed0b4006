"""Describe the public interface as plain data: names, arguments, attributes, commands and flags."""

import inspect
import re
from functools import cache

import firedrake as fd

import hdsa_tape as ht
from frozen.problems import SETUPS, analysed, inverted
from support.processes import main

OPERATORS = ("__call__", "__len__", "__add__", "__getitem__", "__bool__", "_repr_html_")


def arguments(function):
    """Return [name, kind, default] for each argument, in order."""
    found = []
    for parameter in inspect.signature(function).parameters.values():
        default = None if parameter.default is parameter.empty else repr(parameter.default)
        found.append([parameter.name, parameter.kind.name, default])
    return found


def member(instance, name):
    """Return the arguments of a method, or None for an attribute, which must be readable."""
    value = getattr(instance, name)
    return arguments(value) if inspect.isroutine(value) else None


@cache
def instances():
    """Return an object of each kind that a user gets, by how it is got."""
    setup = SETUPS["unconverged"]
    problem = inverted(setup)
    result = analysed(setup)
    states = []
    quiet = {"progress": False}
    mesh = result.estimate.function_space().mesh()
    checks = ht.check(inverted(SETUPS["unregularized"]))
    budget = ht.budget(result)
    return {
        "InverseProblem": problem,
        "Parameter": ht.Parameter(1.0),
        "Matern": ht.Matern(fd.FunctionSpace(mesh, "P", 1), 1.0, 0.3),
        "Observations": problem.observations,
        "Sensors": ht.Sensors(problem.observations, mesh, {"temperature": None}),
        "check()": checks,
        "check().rows[0]": checks.rows[0],
        "linearize()": ht.linearize(problem),
        "invert()": ht.invert(setup.make(), max_iterations=1, callback=states.append, **quiet),
        "the state of invert()": states[0],
        "analyze()": result,
        "analyze().fit": result.fit,
        "analyze().first_order_update()": result.first_order_update(),
        "analyze().second_order_update()": result.second_order_update(),
        "verify()": ht.verify(result, 1, **quiet),
        "refine()": ht.refine(result, **setup.finer, **quiet),
        "choose_weight()": ht.choose_weight(result, **quiet),
        "global_indices()": ht.global_indices(result, 2, **quiet),
        "predict()": ht.predict(result, setup.theta, **quiet),
        "forecast()": ht.forecast(result),
        "budget()": budget,
        "budget().estimate": budget.estimate,
        "posterior()": ht.posterior(result, sensitivities=False, **quiet),
        "influence()": ht.influence(result),
        "marginalize()": ht.marginalize(result, **quiet),
        "place_sensors()": ht.place_sensors(result, setup.candidates, 1, **quiet),
        "discrepancy()": ht.discrepancy(result),
    }


def commands():
    """Return the commands that `hdsa-tape --help` lists."""
    return re.findall(r"^    (\w+)\b", main("--help").stdout, re.MULTILINE)


def flags(*command):
    """Return, from a command's help, what follows each flag and the default that it states."""
    entries = re.findall(r"^  (\S.*(?:\n   .*)*)", main(*command, "--help").stdout, re.MULTILINE)
    found = {}
    positions = 0
    for entry in entries:
        usage, *meaning = re.split(r"\s{2,}", entry)
        name, *values = usage.removeprefix("-h, ").split()
        if not name.startswith("-"):
            positions += 1
            values = [name]
            name = f"argument {positions}"
        default = re.search(r"\(default: ([^)]*)\)", " ".join(meaning))
        found[name] = {"takes": " ".join(values), "default": default[1] if default else None}
    return found
