"""Pure functions from an episode's packets to its sources, targets, services and filters."""
