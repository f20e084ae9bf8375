"""`python -m tsm` is the `tsm` command."""

from tsm.cli import main

if __name__ == "__main__":
    main()
