"""Records to people and machines."""
