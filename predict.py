"""The same as `bihemi predict`; see --help."""

import sys

from bihemi.cli import main

if __name__ == "__main__":
    main(["predict", *sys.argv[1:]])
