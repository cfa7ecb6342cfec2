"""Example problems. Each module with a `build()` is a model that `lobatto run` can solve."""
