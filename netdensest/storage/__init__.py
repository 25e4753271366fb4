"""Everything in the state folder: checkpoints, archive blocks, episodes and queued alerts, and their repair."""
