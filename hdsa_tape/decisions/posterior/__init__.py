"""How uncertain each unknown is, and why.

With Γ = H⁻¹, the maps come from the diagonals of Γ and of D Σ Dᵀ. The resolution of the unknown i
is 1 − Γᵢᵢ/(H_R⁻¹)ᵢᵢ. The variances need the directions below λ_min too: a result with eigenpairs
finds more of them, and one with a sparse factor takes a selected inversion.

`uncertainty/causes.py` divides Γ between the prior and the noise, and `uncertainty/twins.py` tests
the approximation. Under a robust loss ρ, that test adds its noise to ±√(2ρ) of each residual.
"""
