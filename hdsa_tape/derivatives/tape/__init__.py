"""From a pyadjoint tape to a checked graph of equations.

A `RecordingTape` notes at each block what stock pyadjoint forgets. For a bare tape, `bare` infers
the same notes, and `write_order` finds the values that stock saved too early or too late. `walk`
gives each block to its reader in `blocks`, which adds equations F(y, x) = 0 between variables. A
variable is one version of an unmixed field or a scalar. Whatever depends on neither z nor θ becomes
a constant.

`checks` and engines/second_run.py then test the graph, and hdsa_tape/agreement.py judges whether
two values of J agree. checks/lagrangian.py and `corrections` spare most solves. They can pass a
model, but never refuse one.
"""
