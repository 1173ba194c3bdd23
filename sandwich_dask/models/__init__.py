"""What users fit and hold."""
