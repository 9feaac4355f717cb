"""`python -m pyro_cle` is `pyro-cle`."""

import sys

from pyro_cle.cli import main

if __name__ == "__main__":
    sys.exit(main())
