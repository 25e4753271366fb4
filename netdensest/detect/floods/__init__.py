"""The flood signal: it counts sampled packets by target and vector, and learns what is usual for each."""
