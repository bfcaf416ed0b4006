"""The questions that can be asked of a result, a package for each.

Its `decision.py` has the public function, the numerics and the `Answer`. Its `summary.py` has the
plain data with their sentences, tables and figures, and loads without Firedrake.

No decision changes the model or its tape. At an estimate that is no minimiser of J they differ:

    The answer is about     for
    the updated problem     verify, global_indices, predict, forecast, influence, discrepancy, and
                            budget where it projects
    J, with a warning       posterior, place_sensors, marginalize with `peak`, and budget otherwise
    J, inverted further     choose_weight, marginalize, and the finer half of refine
    exp(−J) itself          sample_posterior
"""
