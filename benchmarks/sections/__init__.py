"""The sections of the benchmark. Each runs its jobs in workers and returns tables."""
