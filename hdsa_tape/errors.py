"""Refusals. Each message names the cause and, where there is one, the remedy."""


class HDSAError(Exception):
    """Base class of everything that hdsa-tape refuses to do."""


class InputError(HDSAError):
    """An argument, option or file cannot be used."""


class OptionError(InputError):
    """An InputError whose remedy names options, which the command line spells as its flags.

    Its arguments are a sentence, and for each {} in that a keyword with its value or None.
    """

    def __str__(self) -> str:
        text, *options = self.args
        return text.format(*(f'{key}="{value}"' if value else f"{key}=" for key, value in options))

    def with_flags(self) -> str:
        """Return the message for the command line."""
        text, *options = self.args
        flags = (f"--{key.replace('_', '-')} {value or ''}".strip() for key, value in options)
        return text.format(*flags)


class TapeError(HDSAError):
    """The tape does not hold the facts that a right answer needs."""


class SolveError(HDSAError):
    """The model cannot be evaluated at this point. Raised on every rank alike."""


class AnalysisError(HDSAError):
    """The problem does not meet the assumptions of the method."""


class LoneError(HDSAError):
    """Something failed on this rank and not on all. They are out of step, so none may go on."""


class UnsupportedError(TapeError):
    """The frozen engine has no equation for this, though stock pyadjoint may be right about it."""


class IndefiniteError(AnalysisError):
    """An operator that must be positive definite is not."""


class StaleError(InputError):
    """What was kept of an analysis does not serve the problem as it is now."""
