"""`python -m fodbids`."""

import sys

from fodbids.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
