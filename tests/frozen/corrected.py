"""The numbers of the release that were wrong or misleading, and so are not compared.

Each has its right value in a test of its own. No index or norm of a result is among them.
"""

import re

# A pattern of "problem-question", and one of the places in its answer.
_CORRECTED = [
    # A number's effect is whole, and a field's score is over its whole standard error.
    (r"(mixed|stored)-", r"\.ranking\b|\.effects\."),
    # It tests the leaders of the ranking, each as a whole and both ways.
    (r".*-verify", r"\.parameters\b"),
    # Its standard deviations are those of posterior, and its advice is for one control in its unit.
    (r".*-budget", r"(parameter|noise)_deviation|\.information_gain|\.exact_posterior"),
    (r".*-budget", r"(estimate|spreads\[0\])\.(shares|set_shares|measure_next|entries)"),
    (r".*-budget-residual_variance|unconverged-budget-unprojected", r"\.quantities\."),
    # Γ H_M Γ is no scatter where the model is nonlinear, so Γ is split otherwise. The sum stays.
    (r"(?!unregularized).*-(posterior|budget(?!-projected))", r"\.from_(prior|data)\b"),
    (r"stored-posterior", r"\.The standard deviation from the (prior|noise)"),
    # These go by the effects, and not by the set indices.
    (r".*-global_indices|stored-sample", r"\.stability\."),
    (r"stored-refine", r"\.unsettled|\.moved"),
    # A field's standard deviation is the root mean square of its error.
    (r"stored-(posterior|marginalize)", r"\.rows\[0\]\.(total|from_\w+|deviation)"),
    # Its one step left an entry on a bound that no longer held it.
    (r"bounds-marginalize-(default|covariance|samples)", r""),
    # Its quantities are linear in θ, as forecast has them, and not those of the clipped estimate.
    (r"bounds-predict-default", r"\.values\."),
    # It surveys a range for every corner, so it tries other weights, and stops within 2%.
    (r".*-choose_weight-lcurve", r"\.(curve|weight|estimate|ranking)\b"),
    # Its truncated determinant is 4e-3 off, and the last bit of H_R⁻¹ moves it by as much.
    (r"mixed-choose_weight-evidence", r"\.curve\.criterion"),
]


def uncorrected(case, differences):
    """Return the differences from the release that no correction explains."""
    places = [re.compile(place) for cases, place in _CORRECTED if re.match(cases, case)]
    return [line for line in differences if not any(p.search(line.split(": ")[0]) for p in places)]
