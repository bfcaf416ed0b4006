"""What a memory budget is spent on, and the scratch files that take what it cannot hold."""
