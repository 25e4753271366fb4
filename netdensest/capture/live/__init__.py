"""The daemon's inputs, which never end: a network interface, a folder of rotated files, or UDP ports."""
