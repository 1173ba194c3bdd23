"""Banded matrices, products along an axis, and iterative solvers."""
