"""`python -m fastdenoise`."""

from fastdenoise.cli.main import main

if __name__ == "__main__":
    main()
