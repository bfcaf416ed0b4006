"""The graph of equations that a tape is read into, and the sweeps over it.

`schedule` orders the nodes, and `hessian` and `second_order` make the sweeps of an action. `script`
lists their products and solves as calls on fixed memory, so the next action only repeats the list.
`sharing` spares the steps of a loop their own matrices. `memory_budget`, `tangent_store` and
`recomputation` keep all that within the budget.
"""
