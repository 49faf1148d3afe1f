"""The same as ``unfold compare``. The settings are in conf/compare.yaml."""

import sys

from unfold.cli import main

if __name__ == "__main__":
    main(["compare", *sys.argv[1:]])
