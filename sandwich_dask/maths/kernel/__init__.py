"""One axis's kernel smoother, and the choice of its bandwidth."""
