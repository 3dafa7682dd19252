"""`python -m dkfem` is the `dkfem` command."""

import os
import sys

# Python has put the working folder first, where a file such as numpy.py would be run.
if not sys.flags.safe_path and sys.path[0] == os.getcwd():
    del sys.path[0]

from dkfem.cli import main

sys.exit(main())
