"""The Curvature that rests on a sparse factor of the optimality system.

With H(s) = H_M + s H_R and T = H⁻¹H_R, these are the methods and their errors in a variance:

    diag Γ              selected inversion, to rounding; 400 draws (7%) where that costs too much
    diag Γ H_R Γ        the derivative of H(s)⁻¹ in s, from a second factor: 0.03%
    diag Γ A Γ          that of (H + tA)⁻¹ in t, from a third: 0.03%; 400 draws if A is indefinite
    a mean variance     diag Γ, and random signs for the rest of the mass matrix: 0.2%
    D Σ Dᵀ              a solve for each of up to 600 entries of θ. Of more, up to 256 leading
                        directions and draws of the rest: 0.15%, or as near as 256 draws come
    Γ with θ unknown    a basis in θ for the Schur complement, at a solve a vector: 1%
    a draw              a rational function of T, from about ten more factors: 0.2%
    information gain    log det H(s), and its derivative in s
    its sensitivity     leading modes and draws, with a stated error
    projected Γ         Γ, and 128 draws of a function of T, with a stated error

A `tolerance` under 1e-4 takes two solves for each unknown in place of the first four rows. Up to
300 unknowns, Γ comes from the whole Hessian. Nodes on which J does not depend are left out of the
factor. If a decision moves to a point whose factor fails its test, a basis takes its place.
"""
