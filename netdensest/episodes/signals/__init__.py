"""Independent measures of a block. Each has a file that gives its reason; `signal.py` is what they share."""
