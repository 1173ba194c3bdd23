"""What the CF conventions say that a stored variable means."""
