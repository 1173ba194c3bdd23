"""The passes over tables of scattered points."""
