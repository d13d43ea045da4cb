"""``python -m aeroms``."""

from aeroms.cli import main

if __name__ == "__main__":
    main()
