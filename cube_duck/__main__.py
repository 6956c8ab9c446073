"""`python -m cube_duck` is the `cube-duck` command."""

from cube_duck.cli import main

if __name__ == "__main__":
    main(prog_name="cube-duck")
