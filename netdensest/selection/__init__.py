"""Hypothesis selection chooses, from known distributions, one that is near the source of some samples.

A *hypothesis* is one of the distributions, addressed by its row. OPT is the distance from the samples' true
distribution to the nearest hypothesis. "The paper" is the one that docs/paper.md reproduces. Nothing here
knows of networks.
"""
