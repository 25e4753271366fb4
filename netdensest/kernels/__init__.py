"""What compiled code shares: the kinds of jit, hashing, ordered arrays."""
