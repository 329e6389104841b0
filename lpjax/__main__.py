"""`python -m lpjax`."""

import sys

from lpjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
