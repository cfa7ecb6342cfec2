"""`python -m lobatto`."""

from .runs.cli import main

main()
