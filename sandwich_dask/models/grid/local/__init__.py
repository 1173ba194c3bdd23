"""Deciding the knots of a large array from its survey, and whether to solve it chunk by chunk."""
