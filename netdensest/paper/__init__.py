"""Reproduces the experiments of the paper "Data Structures for Density Estimation"."""
