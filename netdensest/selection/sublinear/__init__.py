"""Algorithms 1 to 3 of the paper: selection without looking at most hypotheses."""
