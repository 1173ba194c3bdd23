"""Buckets and web servers: clients, credentials, retries, and Zarr stores on them."""
