"""The command `bqr`. Each subcommand has a file, and imports PyMC only once it has work to do."""

from bqr_models.cli.app import main

__all__ = ["main"]
