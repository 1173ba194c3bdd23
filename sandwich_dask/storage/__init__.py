"""Paths and URLs: stores, retries, and names that are safe to print."""
