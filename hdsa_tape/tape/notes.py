"""Things that a user should hear of, though they are no reason to stop."""

import logging

from hdsa_tape.progress import is_root


def say(message: str) -> None:
    """Log a warning, on one rank."""
    if is_root():
        logging.getLogger("hdsa_tape").warning(message)
