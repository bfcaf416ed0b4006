"""What a memory budget is spent on, and the scratch files that take what it cannot hold.

A problem has one `MemoryLedger`, which derivatives/graph/memory_budget.py shares out. Its entries
only grow, and are equal on all ranks, so the ranks keep the same matrices. A basis reaches it
through its `Space`, and lives in what they leave. The results are the same wherever a part is kept.

    What does not fit                  What happens
    the steps' Python objects          They stay: about 30 kB for each result.
    the tape of `from_function`        Beyond a quarter of the budget its values go to files, as
                                       they do under a checkpoint schedule, which is not followed.
    the run's values and multipliers   They go to files, unless five sets and one of tangents fit.
    the tangents of an action          They are recomputed or go to files; blocks may get narrower.
    the steps' matrices and factors    Matrices go to files. Factors, and matrices that no disk can
                                       take, are built again in each sweep. One of each kind stays.
    the prior's factors                Over 500 MB or an eighth of the budget, CG and multigrid take
                                       their place; but not for a Matérn prior under bounds, or
                                       beside a control that R leaves partly free.
    the optimality system's factor     The analysis keeps to a basis.
    a basis of v vectors, n unknowns   Its 24 n v bytes go to files, or it is capped. The 48 v² of
                                       its dense algebra stay.

A step keeps its state and its multiplier. A term that depends on z or θ, and is not linear in the
step's own fields and Constants, adds a matrix: 7 to 9 states for linear elements in 2-D. An action
keeps the tangent of a state only if the model or the misfit is nonlinear in it.

If what must stay exceeds the budget by a quarter and 20 MB, a warning names the largest parts. The
budget leaves out Firedrake with its meshes and assemblers, the results, the work arrays of a
decision, and the user's own objects.

Scratch files go to TMPDIR; if that is a tmpfs, to /var/tmp or the working folder, with a warning.
They count against `ulimit -v`, so they may take half of what that leaves. If no disk can take the
values, they stay in memory, with a warning. A disk that fills up later is an HDSAError, and a basis
that fits nowhere an AnalysisError.
"""
