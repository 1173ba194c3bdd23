"""Passes in which each chunk needs its neighbours, with memory that does not grow."""
