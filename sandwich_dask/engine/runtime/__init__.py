"""Running graphs: threads or a cluster, progress, and scratch space."""
