"""Fix the quadrature of a form, so that its derivatives are those of what was assembled.

The form compiler estimates a degree for each form, and a derivative may get another than the form
itself. Derivatives taken under that rule are off by the quadrature error.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_elements, extract_type
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.checks import is_cellwise_constant

from hdsa_tape.aliases import Options, Ufl

_AUTOMATIC = ("auto", "default", None, -1, "-1")
_OPTIONS = ("quadrature_degree", "quadrature_rule", "max_quadrature_degree")


def is_zero(form: Ufl) -> bool:
    return not isinstance(form, ufl.Form) or form.empty()


def pin_degrees(form: Ufl, options: Options | None = None) -> ufl.Form:
    """Write into each integral the degree that the form compiler would choose for it.

    The compiler sums the integrands of one subdomain that have the same metadata, adds those that
    are integrated everywhere, and takes the largest estimate.
    """
    given = {**fd.parameters["form_compiler"], **(options or {})}
    defaults = {key: given[key] for key in _OPTIONS if given.get(key) not in _AUTOMATIC}
    groups: dict[Hashable, dict[Hashable, list[ufl.Integral]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for integral in expand_derivatives(form).integrals():
        key = (integral.ufl_domain(), integral.integral_type(), repr(integral.metadata()))
        where = integral.subdomain_id()
        listed = where if isinstance(where, tuple) else (where,)
        for subdomain in listed:
            groups[key][subdomain].append(integral.reconstruct(subdomain_id=subdomain))
    pinned = []
    for subdomains in groups.values():
        everywhere = subdomains.pop("everywhere", [])
        base = _metadata(everywhere, defaults) if everywhere else {}
        pinned += [integral.reconstruct(metadata=base) for integral in everywhere]
        for subdomain, integrals in subdomains.items():
            local = _metadata(integrals + everywhere, defaults)
            pinned += [integral.reconstruct(metadata=local) for integral in integrals]
            if local == base:
                continue
            for integral in everywhere:
                pinned.append(integral.reconstruct(subdomain_id=subdomain, metadata=local))
                pinned.append(-integral.reconstruct(subdomain_id=subdomain, metadata=base))
    return ufl.Form(pinned)


def _metadata(integrals: list[ufl.Integral], defaults: Options) -> dict[str, Any]:
    metadata = {**defaults, **integrals[0].metadata()}
    if metadata.get("quadrature_degree") not in _AUTOMATIC:
        return metadata
    total = sum(integral.integrand() for integral in integrals)
    for element in extract_elements(total):
        if element.family() in ("Quadrature", "Boundary Quadrature"):
            scheme = element.quadrature_scheme() or "default"
            return {**metadata, "quadrature_degree": element.degree(), "quadrature_rule": scheme}
    # On a curved cell the measure has a degree too. On an extruded one, degrees are pairs.
    measure = compute_integrand_scaling_factor(integrals[0])[1]
    degree = np.add(estimate_total_polynomial_degree(total), measure).tolist()
    degree = tuple(degree) if isinstance(degree, list) else degree
    if "max_quadrature_degree" in metadata:
        degree = min(degree, metadata["max_quadrature_degree"])
    return {**metadata, "quadrature_degree": degree}


def rules(form: Ufl) -> dict[Hashable, set[str]]:
    """Return the quadrature rules of a pinned form, by domain of integration."""
    found: dict[Hashable, set[str]] = defaultdict(set)
    for integral in form.integrals():
        key = (integral.ufl_domain(), integral.integral_type(), integral.subdomain_id())
        found[key].add(repr(sorted(integral.metadata().items())))
    return found


def is_exact(form: Ufl) -> bool:
    """Whether the estimated degree integrates this form exactly, as any higher one then does."""
    classes = ufl.classes
    for integral in form.integrals():
        mesh = integral.ufl_domain()
        integrand = integral.integrand()
        if integral.metadata() or not mesh.is_piecewise_linear_simplex_domain():
            return False
        rough = (classes.MathFunction, classes.BesselFunction, classes.Atan2, classes.Abs)
        kinks = (classes.Condition, classes.MaxValue, classes.MinValue)
        suspects = list(extract_type(integrand, rough + kinks))
        suspects += [d.ufl_operands[1] for d in extract_type(integrand, classes.Division)]
        for power in extract_type(integrand, classes.Power):
            exponent = power.ufl_operands[1]
            if not (isinstance(exponent, classes.IntValue) and exponent.value() > 0):
                suspects.append(power)
        if not all(map(is_cellwise_constant, suspects)):
            return False
    return True
