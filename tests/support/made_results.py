"""Results of small dense problems, with parameters of every kind that a report must show."""

from dataclasses import replace

import numpy as np

from hdsa_tape import analyze
from support.dense import part, positive_definite, quadratic, with_spectrum

SPECTRUM = [900, 200, 40, 40, 9, 4, 2.2, 1.4, 0.7, 0.3, 0.05, 0.01]
AWKWARD = [
    "<script>window.broken=1</script>",
    '</script><img src=x onerror="window.broken=1">',
    "=1+1",
    r"$\frac{a$ & <!-- é",
    "w" * 150,
]


def made(sizes, *, locations=None, scales=None, regularized=True, **options):
    """Analyse a random quadratic with parameters of these sizes, by name."""
    rng = np.random.default_rng(1)
    misfit, regularization = with_spectrum(rng, np.array(SPECTRUM, dtype=float))
    mixed = rng.standard_normal((len(SPECTRUM), sum(sizes.values())))
    if scales is not None:
        mixed *= np.repeat(scales, list(sizes.values()))
    model = quadratic(
        misfit,
        regularization if regularized else None,
        mixed,
        mass=positive_definite(rng, len(SPECTRUM), 3.0),
        parameters=[part(name, size) for name, size in sizes.items()],
    )
    result = analyze(model, progress=False, **options)
    return replace(
        result, locations=result.locations | (locations or {}), subspace=None, problem=None
    )


def varied(**options):
    """Parameters along a side, on a map, in a volume, with no place, and a single number."""
    rng = np.random.default_rng(2)
    locations = {
        "side": np.column_stack([np.ones(9), rng.permutation(9) / 8]),
        "map": rng.random((20, 2)) * [2000, 1000] + [500_000, 4_100_000],
        "volume": rng.random((30, 3)),
    }
    sizes = {name: len(places) for name, places in locations.items()} | {"list": 4, "number": 1}
    options.setdefault("lambda_floor", 0.1)
    return made(sizes, locations=locations, scales=[1, 0.3, 0.1, 0.01, 0.01], **options)


def awkward():
    """Names that markup, spreadsheets and Matplotlib would each take for code."""
    return made(dict.fromkeys(AWKWARD, 2), locations={AWKWARD[1]: np.eye(2)})


def with_field(points, acting=slice(None)):
    """A whole field as θ, of which only the entries `acting` reach J."""
    result = made({"field": 1})
    couplings = np.zeros((len(result.eigenvalues), len(points)))
    couplings[:, acting] = np.random.default_rng(3).standard_normal(couplings[:, acting].shape)
    expansion = replace(
        result.expansion,
        couplings={"field": couplings},
        set_grams={"field": couplings @ couplings.T},
        fields=("field",),
    )
    return replace(result, expansion=expansion, locations={"field": points})
