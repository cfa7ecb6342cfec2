"""Solving, refining, sweeping and the command line. Internal: use the names in `lobatto`."""
