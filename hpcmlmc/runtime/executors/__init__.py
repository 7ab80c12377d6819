"""The kinds of worker: local processes, MPI ranks, or the caller's own executor."""
