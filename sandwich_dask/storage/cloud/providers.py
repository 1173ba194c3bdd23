"""From a URL and storage options to a client of obstore, with its credentials."""

import base64
import os
from collections.abc import Mapping
from datetime import timedelta
from typing import Any
from urllib.parse import quote, unquote

from dask.utils import parse_timedelta
from obstore.exceptions import BaseError
from obstore.store import AzureStore, GCSStore, HTTPStore, S3Store

from sandwich_dask.errors import InputError
from sandwich_dask.storage.cloud import aws
from sandwich_dask.storage.cloud.secrets import cleaned, from_environment
from sandwich_dask.storage.redact import redact

_SECTIONS = {"s3": "s3", "gs": "gs", "az": "az", "http": "https", "https": "https"}
_OURS = ("max_retries", "retry_seconds", "headers", "client_options")
_VARIABLES: dict[str, dict[str, tuple[str, ...]]] = {
    "gs": {"bearer_token": ("GOOGLE_BEARER_TOKEN",)},
    "az": {
        "account_name": ("AZURE_STORAGE_ACCOUNT_NAME",),
        "account_key": tuple(f"AZURE_STORAGE_{k}_KEY" for k in ("ACCOUNT", "ACCESS", "MASTER")),
        "sas_key": ("AZURE_STORAGE_SAS_KEY", "AZURE_STORAGE_SAS_TOKEN"),
        "token": ("AZURE_STORAGE_TOKEN",),
        "client_id": ("AZURE_STORAGE_CLIENT_ID", "AZURE_CLIENT_ID"),
        "client_secret": ("AZURE_STORAGE_CLIENT_SECRET", "AZURE_CLIENT_SECRET"),
        "tenant_id": ("AZURE_STORAGE_TENANT_ID", "AZURE_TENANT_ID"),
    },
}

# Most users know these options by the names that fsspec gives them.
_SPELLINGS = {
    "s3": {
        "key": "access_key_id",
        "aws_access_key_id": "access_key_id",
        "secret": "secret_access_key",
        "aws_secret_access_key": "secret_access_key",
        "token": "session_token",
        "aws_session_token": "session_token",
        "endpoint_url": "endpoint",
        "aws_endpoint": "endpoint",
        "aws_endpoint_url": "endpoint",
        "region_name": "region",
        "aws_region": "region",
        "requester_pays": "request_payer",
        "anon": "skip_signature",
        "aws_skip_signature": "skip_signature",
    },
    "gs": {"endpoint": "base_url", "endpoint_url": "base_url", "anon": "skip_signature"},
    "az": {"endpoint_url": "endpoint", "sas_token": "sas_key", "anon": "skip_signature"},
}


class Provider:
    """How to reach the bucket or host ``root``. Nothing is checked or opened before its use."""

    def __init__(self, root: str, query: str, storage_options: Mapping[str, Any]) -> None:
        self.scheme, _, host = root.partition("://")
        self._login, _, self._host = host.rpartition("@")
        self._query, self.storage_options = query, storage_options
        self.region: str | None = None  # where the server said that the bucket is

    @property
    def options(self) -> dict[str, Any]:
        given = self.storage_options
        shared = {name: value for name, value in given.items() if name not in _SECTIONS}
        options = cleaned("", {**shared, **given.get(_SECTIONS[self.scheme], {})})
        options |= options.pop("client_kwargs", {})
        spellings = _SPELLINGS.get(self.scheme, {})
        return {spellings.get(k, k): value for k, value in options.items() if value is not None}

    def number(self, name: str, default: float) -> float:
        """One of our own options, or a time among the client's, in seconds."""
        if (value := (self.client_options | self.options).get(name)) is None:
            return default
        try:
            number = float(parse_timedelta(value))
        except (IndexError, KeyError, TypeError, ValueError):
            number = -1
        if not number >= 0:
            raise InputError(f"The storage option {name} is {value!r}. Give a number, 0 or more.")
        return number

    @property
    def client_options(self) -> dict[str, Any]:
        options = self.options
        # obstore's own limit is 30 s a request, in which a large shard cannot be sent.
        client = {"timeout": "12h", "read_timeout": "60s", **options.get("client_options", {})}
        if self.scheme.startswith("http"):
            headers = {**client.get("default_headers", {}), **options.get("headers", {})}
            if self._login:
                login = base64.b64encode(unquote(self._login).encode()).decode()
                headers["Authorization"] = f"Basic {login}"
            client |= {"allow_http": self.scheme == "http", "default_headers": headers}
        return client

    def web_address(self, key: str) -> str:
        query = quote(self._query, safe="%!$&()*+,/:;=?@[]\\^`{|}~")
        return f"{self.scheme}://{self._host}/{quote(key)}" + (f"?{query}" if query else "")

    def connect(self, silence: float | None = None, retries: int = 0) -> Any:
        """A client that waits ``silence`` seconds for an answer, and retries by itself so often."""
        try:
            client: Any = self.client_options
            if silence:
                client["read_timeout"] = timedelta(seconds=silence)
            retry: Any = {"max_retries": retries}
            if self.scheme.startswith("http"):
                return HTTPStore(self.web_address(""), client_options=client, retry_config=retry)
            options = self._bucket_options()
            if str(options.get("endpoint") or options.get("base_url")).startswith("http:"):
                client.setdefault("allow_http", True)  # as a local MinIO needs
            kind: Any = {"s3": S3Store, "gs": GCSStore, "az": AzureStore}[self.scheme]
            return kind(self._host, client_options=client, retry_config=retry, **options)
        except InputError:
            raise
        except (BaseError, TypeError, ValueError) as error:
            cause = redact(str(error).partition("\n")[0], self.storage_options).rstrip(".")
            raise InputError(
                f"Cannot set up access to {self.scheme}://{self._host}: {cause}. Check "
                "storage_options; options for one provider alone go under its name, as in "
                f"{{'{_SECTIONS[self.scheme]}': {{...}}}}."
            ) from None

    def _bucket_options(self) -> dict[str, Any]:
        options = {name: value for name, value in self.options.items() if name not in _OURS}
        if self.scheme == "s3":
            return aws.settle(options | ({"region": self.region} if self.region else {}))
        if self._query:
            options["sas_key"] = self._query
        # obstore reads the variables for itself, but does not clean them.
        for option, names in _VARIABLES[self.scheme].items():
            if value := from_environment(*(n for n in names if not os.getenv(n, "").isprintable())):
                options.setdefault(option, value)
        return options

    def region_address(self) -> str:
        """Where S3 names the bucket's region, in a header, to anyone who asks."""
        options = self._bucket_options()
        region = options.get("region", "us-east-1")
        domain = "amazonaws.com.cn" if region.startswith("cn-") else "amazonaws.com"
        endpoint = options.get("endpoint", f"https://s3.{region}.{domain}")
        return f"{endpoint.rstrip('/')}/{self._host}"
