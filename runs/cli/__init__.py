"""The command line. Nothing numerical is imported until a command needs it."""

from .commands import app


def main() -> None:
    """Run `lobatto` with the process's arguments, and exit with its status."""
    app(prog_name="lobatto")
