"""Checks that the graph is the model that the user ran.

These run by default, for a function and for a bare tape:

- The recorded values satisfy each step's equation, and a run of our own gives the recorded J.
- Each kind of step gives what Firedrake gives at random inputs, and its first and second
  derivatives agree with differences. A result that is zero but for rounding, as a multiplier may
  be, is judged against that rounding.
- Every control and parameter reaches J, and J is linear in R.

Every test is relative, and made field by field, so rescaling an input, a state or J changes no
verdict. studies/random_models.py looks for wrong models that pass them all.
"""
