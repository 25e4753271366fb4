"""What an episode's traffic is and whom it hits, from samples of headers."""
