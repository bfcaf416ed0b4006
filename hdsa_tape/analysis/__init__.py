"""The informed subspace, the a posteriori updates, the indices and their diagnostics."""
