"""Choosing the mesh for `lobatto.solve(model, tol=...)`."""
