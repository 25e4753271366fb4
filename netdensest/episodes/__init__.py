"""The life cycle and the severity of episodes: alarms go in, and records come out."""
