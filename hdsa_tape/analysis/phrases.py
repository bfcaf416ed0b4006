"""Numbers and names as the sentences and the tables of decisions write them."""

from __future__ import annotations


def percent(share: float | None) -> str | None:
    """Write a share in per cent, with two digits of a small one."""
    if share is None:
        return None
    return f"{100 * share:.2g}%" if abs(share) < 0.0995 else f"{share:.0%}"


def place(location: list[float] | None) -> str | None:
    """Write coordinates."""
    if not location or None in location:
        return None
    size = max(map(abs, location))
    return f"({', '.join(f'{x if abs(x) > 1e-12 * size else 0:.7g}' for x in location)})"


def target(name: str | None) -> str:
    """Name a quantity, or with None the estimate."""
    return "the estimate" if name is None else name
