"""`python -m dkfem` is the `dkfem` command."""

import sys

from dkfem.cli import main

sys.exit(main())
