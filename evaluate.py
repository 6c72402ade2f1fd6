"""The same as ``torch-robust evaluate``."""

import sys

from torch_robust.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
