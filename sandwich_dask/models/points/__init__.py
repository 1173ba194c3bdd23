"""Smoothing scattered points."""
