"""What a user hands over, and what can be asked of it before any analysis.

`Sensors.misfit` leaves a block on the tape that computes nothing, and names the state that it was
given (derivatives/tape/watch.py). From those marks come the residuals of the fit (`compared`), and
`probes`, which linearises the same states at any other places and times.
"""
