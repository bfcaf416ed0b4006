"""H⁻¹ and all that is made of it. `protocol` says what there is, and each kind is a way to it.

    basis/      keeps eigenpairs, and grows the eigensolver's basis until a question is settled
    factor/     a sparse factor of the optimality system, for a steady model at a high rank
    capped/     a few pairs and short recurrences, for any other model at a high rank
    recurrent/  what the last two share

analysis/method_choice.py chooses. Another kind needs no change to any decision:
tests/support/dense_curvature.py is one.
"""
