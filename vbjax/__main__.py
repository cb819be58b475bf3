"""Run the `vbjax` command as `python -m vbjax`."""

import sys

from vbjax.cli.main import script

if __name__ == "__main__":
    sys.exit(script())
