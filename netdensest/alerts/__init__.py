"""Records to people and programs elsewhere."""
