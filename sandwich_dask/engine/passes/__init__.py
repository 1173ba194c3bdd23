"""The passes over an array and its core: project, rotate, reconstruct."""
