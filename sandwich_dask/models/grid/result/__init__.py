"""What a fit on a grid holds, and all that can be asked of it."""
