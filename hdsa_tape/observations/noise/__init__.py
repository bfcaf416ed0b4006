"""What the errors of the readings are, and so their misfit, in NumPy. Start at model.py.

M is split into independent parts, each a `JointMisfit`, which eliminates the correlated part of the
errors by a solve of its own. A part with a correlation or a loss is one block on the tape
(derivatives/tape/penalties.py), made by the last call that it waits for (../gathering.py). The
other calls return zero, so tape/shared_misfits.py refuses a J that does not give them all one
factor. Its second derivative is a `Complement`, E − CᵀK⁻¹C, whose sparse blocks join the optimality
system. Every rank computes a part whole.
"""
