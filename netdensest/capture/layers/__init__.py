"""Finding the IP header in a frame: a small function for each encapsulation, and one walk over them.

A step goes from a header's kind and offset to the next header's. No step reads a byte before checking that it is there.
"""
