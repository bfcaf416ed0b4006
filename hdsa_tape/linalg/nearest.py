"""The search for the nearest of some points."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike


def search_tree(points: ArrayLike) -> Any:
    """Return SciPy's KDTree of these points.

    A balanced one crashes the process if many have a coordinate of 0. SciPy then splits them at the
    least positive number, and Firedrake's kernels have the processor flush that to 0.
    """
    from scipy.spatial import KDTree  # slow, and not needed to load a result

    return KDTree(points, balanced_tree=False)
