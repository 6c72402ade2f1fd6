"""The same as ``torch-robust train``."""

import sys

from torch_robust.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
