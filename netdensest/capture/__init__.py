"""The first stage of the pipeline: it turns captures, live packets and flow exports into batches.

A `Reader` or a live input locates `Frames` in a buffer, and the `FrameDecoder` makes a `Batch` of their sources.
"""
