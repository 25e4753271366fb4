"""This package has Algorithms 1 to 3 of the paper, which select without looking at most hypotheses."""
