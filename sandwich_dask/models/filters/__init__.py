"""The methods that filter each chunk with its halo: the adaptive one, and the Gaussian."""
