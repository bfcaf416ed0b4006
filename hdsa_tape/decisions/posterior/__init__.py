"""How uncertain each unknown is, and why.

With Γ = H⁻¹, the maps come from the diagonals of Γ and of D Σ Dᵀ. The variances need the directions
below λ_min too. A result with eigenpairs finds more of them, and one with a sparse factor takes a
selected inversion. `curvature/prior.py` defines the resolution.

`uncertainty/causes.py` divides Γ between the prior and the noise, and `uncertainty/twins.py` tests
the approximation. Under a robust loss ρ, that test adds its noise to ±√(2ρ) of each residual.
"""
