"""The archive holds weeks of traffic as summaries of blocks, in tiers of which the coarser reach further
back.

The manual and the state folder call it "the memory".
"""
