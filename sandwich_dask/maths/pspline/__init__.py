"""One axis's penalised spline: basis, penalty and spectrum."""
