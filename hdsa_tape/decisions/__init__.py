"""The questions that can be asked of a result, a package for each.

Its `decision.py` has the public function, the numerics and the `Answer`. Its `summary.py` has the
plain data with their sentences, tables and figures, and loads without Firedrake.
"""
