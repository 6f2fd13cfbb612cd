"""The same as `bihemi prepare`; see --help."""

import sys

from bihemi.cli import main

if __name__ == "__main__":
    main(["prepare", *sys.argv[1:]])
