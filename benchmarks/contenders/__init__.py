"""One module a contender. Its public functions are the jobs that a worker can be given."""
