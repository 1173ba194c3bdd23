"""The sandwich smoother with weights."""
