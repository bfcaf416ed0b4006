"""The informed subspace, the a posteriori updates, the indices and their diagnostics.

docs/method.md has the mathematics. The steps of Hart and van Bloemen Waanders's paper are here:

    The problem, min M + R             inversion/trust_region.py, and steihaug.py for truncated CG
    The derivative −H⁻¹B               curvature/basis/unprojected.py
    H_M v = λ (H_R + H_R̃) v            curvature/basis/eigenproblem.py
    λ as a Rayleigh quotient           linalg/pencil.py, `rayleigh_ritz`
    (H_R + H_R̃)⁻¹ by Sherman–Morrison  linalg/pencil.py, `solve_updated`
    P = V VᵀH_R, and P H⁻¹             curvature/basis/informed.py
    H⁻¹ by Woodbury's formula          curvature/basis/low_rank.py
    The indices, Theorem 1             expansion.py
    α, and Theorems 2, 5 and 6         updates.py
    The Newton step n, Pn and sᵀn      certificate.py
    Theorems 3 and 4                   theorems.py
    B applied by columns               subspace.py
    Algorithm 1                        pipeline.py
    Algorithm 2                        linalg/randomized.py

tests/analysis/test_theorems.py tests each theorem on seeded dense problems.
"""
