"""What the pipeline reports. These structures, field for field, are the JSON records."""

from msgspec import Struct


class Nearest(Struct):
    window: int
    time: str
    age_seconds: float
    distance: float


class WindowRecord(Struct, tag_field="type", tag="window"):
    window: int
    time: str
    seconds: float
    packets: int
    sources: int
    operations: int
    nearest: Nearest | None


Record = WindowRecord
