"""`python -m dcto_torch` is the `dcto` command."""

import sys

from dcto_torch.cli import main

if __name__ == "__main__":
    sys.exit(main())
