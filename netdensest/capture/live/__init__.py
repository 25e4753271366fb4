"""Inputs that do not end: an interface, a folder of rotated files, a UDP port."""
