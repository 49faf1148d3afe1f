"""The same as ``unfold train``. The settings are in conf/train.yaml."""

import sys

from unfold.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
