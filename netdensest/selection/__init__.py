"""Hypothesis selection: distributions and samples in, an index out. Nothing here knows of networks."""
