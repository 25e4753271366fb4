"""The source signals. Each file measures one thing about a block, and `signal.py` has what they share."""
