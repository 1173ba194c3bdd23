"""Smooth arrays too large for memory."""
