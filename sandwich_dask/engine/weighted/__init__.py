"""The passes of the solver for missing cells and weights."""
