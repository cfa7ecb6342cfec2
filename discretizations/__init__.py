"""Nodes, rules, meshes and the Pyomo transformations. Internal: use the names in `lobatto`."""
