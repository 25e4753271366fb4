"""Past windows: how they are held, which are forgotten, and which is nearest to a new one."""
