"""Runs the pipeline as a process: the daemon, the replay, and their threads, signals, clocks and output streams."""
