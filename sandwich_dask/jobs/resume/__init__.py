"""Knowing a job again, and what it keeps so that a retry can go on."""
