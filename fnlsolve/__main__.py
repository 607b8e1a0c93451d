"""``python -m fnlsolve``, which does the same as the ``fnlsolve`` command."""

import sys

from fnlsolve.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
