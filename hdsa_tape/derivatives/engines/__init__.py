"""The two ways to differentiate a program, behind `hdsa_tape.objective.protocol`."""
