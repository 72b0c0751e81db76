"""Where arrays live and who works on them: threads, ranks, signals and progress."""
