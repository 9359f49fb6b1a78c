"""`python -m now` is the `now` command."""

from now.cli import main

if __name__ == "__main__":
    main()
