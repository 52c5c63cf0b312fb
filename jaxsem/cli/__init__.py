"""The `jaxsem` command."""

from jaxsem.cli.program import main, run

__all__ = ["main", "run"]
