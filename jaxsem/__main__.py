"""`python -m jaxsem`."""

from jaxsem.cli import run

if __name__ == "__main__":
    run()
