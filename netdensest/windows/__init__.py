"""Batches to windows: which packets count, which tick each belongs to, and who sent how many."""
