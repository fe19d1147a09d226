"""`python -m gq_jax [FILE]`, or `python -m gq_jax --check`."""

import sys

from ._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
