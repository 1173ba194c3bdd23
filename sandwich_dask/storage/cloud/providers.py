"""From a URL and storage options to a client of obstore, with credentials and retries."""

import base64
import functools
import os
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from obstore.exceptions import BaseError
from obstore.store import AzureStore, GCSStore, HTTPStore, S3Store

from sandwich_dask.errors import InputError
from sandwich_dask.storage.redact import redact

_RETRIES = 10
_SECTIONS = {"s3": "s3", "gs": "gs", "az": "az", "http": "https", "https": "https"}

# Most users know these options by the names that fsspec gives them.
_SPELLINGS = {
    "s3": {
        "key": "access_key_id",
        "aws_access_key_id": "access_key_id",
        "secret": "secret_access_key",
        "token": "session_token",
        "endpoint_url": "endpoint",
        "region_name": "region",
        "requester_pays": "request_payer",
        "anon": "skip_signature",
    },
    "gs": {"endpoint": "base_url", "endpoint_url": "base_url", "anon": "skip_signature"},
    "az": {"endpoint_url": "endpoint", "sas_token": "sas_key", "anon": "skip_signature"},
}


def connect(root: str, prefix: str, query: str, storage_options: Mapping[str, Any]) -> Any:
    """A client for the objects under ``prefix`` in the bucket or on the host ``root``."""
    scheme, _, host = root.partition("://")
    options = _options_for(scheme, storage_options)
    headers = dict(options.pop("headers", {}))
    # obstore's own limit is 30 s a request, in which a large shard cannot be sent.
    client: Any = {"timeout": "1h", "read_timeout": "60s", **options.pop("client_options", {})}
    try:
        retry: Any = {"max_retries": int(options.pop("max_retries", _RETRIES))}
        if scheme in ("http", "https"):
            if "@" in host:
                login, _, host = host.rpartition("@")
                headers["Authorization"] = "Basic " + base64.b64encode(
                    unquote(login).encode()
                ).decode("ascii")
            client |= {"allow_http": scheme == "http", "default_headers": headers}
            url = f"{scheme}://{host}/{quote(prefix)}" + (f"?{query}" if query else "")
            return HTTPStore(url, client_options=client, retry_config=retry)

        if scheme == "s3":
            options |= _aws_chain(options)
        if query:
            options["sas_key"] = query
        if _is_plain_http(scheme, options):
            client.setdefault("allow_http", True)
        kind: Any = {"s3": S3Store, "gs": GCSStore, "az": AzureStore}[scheme]
        return kind(
            host, prefix=prefix or None, client_options=client, retry_config=retry, **options
        )
    except InputError:
        raise
    except (BaseError, TypeError, ValueError) as error:
        cause = redact(str(error).partition("\n")[0], storage_options).rstrip(".")
        raise InputError(
            f"Cannot set up access to {redact(root)}: {cause}. Check storage_options; options for "
            f"one provider alone go under its name, as in {{'{_SECTIONS[scheme]}': {{...}}}}."
        ) from None


def _options_for(scheme: str, given: Mapping[str, Any]) -> dict[str, Any]:
    shared = {name: value for name, value in given.items() if name not in _SECTIONS}
    options = {**shared, **given.get(_SECTIONS[scheme], {})}
    options |= options.pop("client_kwargs", {})
    spellings = _SPELLINGS.get(scheme, {})
    return {spellings.get(k, k): value for k, value in options.items() if value is not None}


def _is_plain_http(scheme: str, options: Mapping[str, Any]) -> bool:
    """Whether the user named an endpoint without TLS, as a local MinIO has."""
    endpoint = options.get("endpoint") or options.get("base_url") or ""
    if scheme == "s3" and not endpoint:
        names = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
        endpoint = next((os.environ[name] for name in names if os.environ.get(name)), "")
    return urlsplit(str(endpoint)).scheme == "http"


def _aws_chain(options: dict[str, Any]) -> dict[str, Any]:
    """Credentials and region as the AWS tools find them: obstore reads no profile or SSO login."""
    profile = options.pop("profile", None)
    found: dict[str, Any] = {}
    if "endpoint" in options:
        found["aws_endpoint_url_s3"] = options["endpoint"]  # or the environment's would win
    unsigned = options.get("skip_signature", os.environ.get("AWS_SKIP_SIGNATURE"))
    if str(unsigned).lower() in ("true", "1") or "credential_provider" in options:
        return found
    if "access_key_id" in options:
        # As plain options they would be paired with the environment's token, if it has one.
        keys = {name: options.get(name, "") for name in ("access_key_id", "secret_access_key")}
        keys |= {"token": options.get("session_token"), "expires_at": None}
        return found | {"credential_provider": keys.copy}
    if os.environ.get("AWS_ACCESS_KEY_ID") and not profile:
        return found

    environment = tuple(sorted((k, v) for k, v in os.environ.items() if k.startswith("AWS_")))
    credentials, region = _aws_session(profile, environment)
    found["credential_provider"] = functools.partial(_current_keys, credentials)
    if region and "region" not in options and "AWS_REGION" not in os.environ:
        found["region"] = region
    return found


@functools.lru_cache(maxsize=8)
def _aws_session(profile: str | None, environment: object) -> tuple[Any, str | None]:
    """``environment`` only keys the cache: botocore reads it for itself."""
    from botocore.exceptions import BotoCoreError  # type: ignore[import-untyped]
    from botocore.session import Session  # type: ignore[import-untyped]

    try:
        session = Session(profile=profile)
        credentials, region = session.get_credentials(), session.get_config_variable("region")
    except BotoCoreError as error:
        raise InputError(f"Cannot load AWS credentials: {error}") from None
    if credentials is None:
        raise InputError(
            "No AWS credentials were found. Set AWS_PROFILE, or AWS_ACCESS_KEY_ID and "
            "AWS_SECRET_ACCESS_KEY; for a public bucket, give the storage option anon=true."
        )
    return credentials, region


def _current_keys(credentials: Any) -> dict[str, Any]:
    keys = credentials.get_frozen_credentials()
    return {
        "access_key_id": keys.access_key,
        "secret_access_key": keys.secret_key,
        "token": keys.token,
        # botocore renews keys that have under ten minutes left, so these last at least as long.
        "expires_at": datetime.now(UTC) + timedelta(minutes=10),
    }
