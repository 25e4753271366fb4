"""Turns batches into windows, and windows into blocks: which packets count, in which tick, and from which source.

`intake.py` is the entry point. It gives each batch to a `Cutter`, through a `WatchDispatcher` if there are watches. A
`Cutter` filters the sources, spreads flow records over time, and has a `Windower` count them by tick. Times and
durations are in nanoseconds.
"""
