"""What every decision returns, and the parts that it is made of. This needs no Firedrake."""
