"""Turns records into sentences, tables, charts and JSON lines, and keeps the totals that a run's summary needs."""
