"""Source to target: run, resume, publish, report."""
