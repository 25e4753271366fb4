"""Finds the IP header in a frame, with a small function for each encapsulation and one walk over them.

Each such function is a step: given the offset `at` of its header, it returns the kind and offset of the next (see
`kinds.py`). No step reads a byte before checking that it is there.
"""
