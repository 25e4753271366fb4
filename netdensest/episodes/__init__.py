"""Windows to verdicts: signals raise alarms, the tracker makes episodes of them, and blame says who did it.

All state here is in dataclasses, whose fields are the checkpoint's format.
"""
