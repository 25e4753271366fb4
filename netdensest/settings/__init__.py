"""The settings: their declarations, the units that they are written in, and how they are loaded."""

from netdensest.settings.declarations import Settings

__all__ = ["Settings"]
