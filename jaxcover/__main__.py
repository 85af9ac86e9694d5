"""`python -m jaxcover` is the `jaxcover` command."""

import sys

from jaxcover.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
