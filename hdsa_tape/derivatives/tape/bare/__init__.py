"""What can be inferred of a run that nobody watched.

A bare tape is stock pyadjoint's. `inferred_notes` and `audit` stand in for what a RecordingTape
would have seen. A replay strips a tape of either kind of its run's values, and `replayed` looks for
what is left of them.
"""
