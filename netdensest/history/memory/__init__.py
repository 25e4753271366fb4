"""Weeks of the past, as summaries of blocks: a pyramid whose coarser tiers reach further back."""
