"""``python -m torch_brs`` is ``torch-brs``."""

import sys

from torch_brs.cli import main

if __name__ == "__main__":
    sys.exit(main())
