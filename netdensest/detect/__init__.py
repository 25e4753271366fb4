"""Baselines and signals: blocks of traffic go in, and alarms come out."""
