"""What all formats share: the records that they fill in, and lazy reading."""
