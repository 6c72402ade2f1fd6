"""``python -m torch_robust``, which is how torchrun starts a command."""

import sys

from torch_robust.cli import main

if __name__ == "__main__":
    sys.exit(main())
