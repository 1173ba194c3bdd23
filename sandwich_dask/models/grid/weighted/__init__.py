"""Fitting a grid around missing cells, with weights, or robustly."""
