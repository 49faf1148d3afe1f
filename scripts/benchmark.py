"""The same as ``unfold benchmark``. The settings are in conf/benchmark.yaml."""

import sys

from unfold.cli import main

if __name__ == "__main__":
    main(["benchmark", *sys.argv[1:]])
