"""``python -m xcorrfit``."""

import sys

from xcorrfit._cli import main

if __name__ == "__main__":
    sys.exit(main())
