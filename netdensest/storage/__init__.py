"""The state folder: its formats, their migrations, and repair."""
