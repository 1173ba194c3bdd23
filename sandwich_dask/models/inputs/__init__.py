"""Arrays, axes, coordinates and tables, as users give them."""
