"""Things that a user should hear of, though they are no reason to stop."""

import logging

from mpi4py import MPI


def say(message: str) -> None:
    """Log a warning, on one rank."""
    if MPI.COMM_WORLD.rank == 0:
        logging.getLogger("hdsa_tape").warning(message)
