"""Generators of synthetic traffic for the tests and the benchmarks. Each also runs as a command."""
