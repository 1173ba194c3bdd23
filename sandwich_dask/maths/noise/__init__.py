"""What the noise is like, and measuring that from tiles of the data."""
