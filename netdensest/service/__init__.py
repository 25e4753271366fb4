"""Processes around the pipeline: the wall clock, threads, signals and output streams."""
