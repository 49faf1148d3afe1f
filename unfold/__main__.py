"""``python -m unfold``."""

from unfold.cli import main

if __name__ == "__main__":
    main()
