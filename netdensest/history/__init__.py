"""This package holds past windows and blocks, decides which to evict, and finds the one nearest to new
traffic.

Every distance is the total variation distance between two distributions of packets over sources: 0 for the
same mix of sources, and 1 for no source in common.
"""
