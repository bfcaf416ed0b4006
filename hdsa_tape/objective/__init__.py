"""All that the method knows of a model, and the ways to make one objective from another.

`protocol` says what that is. A changed model is a combinator that spells out what it passes on:
`restricted` to the entries off their bounds, `Weighted` in R, `Plus` an update, `Joint` in z and θ,
`Counted`, or `Shared` among the groups of an Ensemble (derivatives/engines/ensemble.py).
"""
