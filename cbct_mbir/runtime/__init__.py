"""The machinery under the computation: arrays, memory, threads, MPI ranks, signals and progress."""
