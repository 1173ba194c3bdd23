from tests.storage.servers import bucket, no_real_cloud, site

__all__ = ["bucket", "no_real_cloud", "site"]
