"""Results on disk. Reading one needs neither Firedrake nor MPI."""
