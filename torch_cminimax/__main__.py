"""``python -m torch_cminimax`` is ``cminimax``."""

import sys

from torch_cminimax.cli import main

if __name__ == "__main__":
    sys.exit(main())
