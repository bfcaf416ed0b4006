"""Refusals. Each message names the cause and, where there is one, the remedy."""


class HDSAError(Exception):
    """Base class of everything that hdsa-tape refuses to do."""


class InputError(HDSAError):
    """An argument, option or file cannot be used."""


class TapeError(HDSAError):
    """The tape does not hold the facts that a right answer needs."""


class SolveError(HDSAError):
    """The model cannot be evaluated at this point. Raised on every rank alike."""


class AnalysisError(HDSAError):
    """The problem does not meet the assumptions of the method."""


class UnsupportedError(TapeError):
    """The frozen engine has no equation for this, though stock pyadjoint may be right about it."""


class IndefiniteError(AnalysisError):
    """An operator that must be positive definite is not."""
