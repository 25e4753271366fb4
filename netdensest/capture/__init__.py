"""Bytes to batches: containers, link layers and tunnels."""
