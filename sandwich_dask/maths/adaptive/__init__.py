"""The edge-preserving filter, on one box of cells."""
