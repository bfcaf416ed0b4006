"""`python -m hdsa_tape` is `hdsa-tape`."""

import sys

from hdsa_tape.cli import main

if __name__ == "__main__":
    sys.exit(main())
