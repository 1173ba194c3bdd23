"""Places that a job writes, each of which appears only when whole."""
