"""How quantities of interest depend on θ."""
