"""Finds when traffic looked like a query, in capture files or in the block archive, and compares two samples."""
