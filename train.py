"""The same as `bihemi train`; see --help."""

import sys

from bihemi.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
