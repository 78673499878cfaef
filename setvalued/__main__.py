"""`python -m setvalued` is the same as `setvalued`."""

import sys

from setvalued.cli import main

if __name__ == "__main__":
    sys.exit(main())
