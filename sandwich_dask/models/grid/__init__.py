"""The sandwich smoother on a grid: the problem, and how it is solved."""
