"""What release 0.1.0 answered, and the interface that it had. See tests/reference/README.md."""
