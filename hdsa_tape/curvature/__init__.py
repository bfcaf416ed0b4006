"""H⁻¹ and all that is made of it. `protocol` says what there is, and `basis` is one way to it."""
