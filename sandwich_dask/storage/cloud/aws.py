"""Credentials, region and endpoint as the AWS tools find them: obstore reads no profile."""

import functools
import os
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

from sandwich_dask.errors import InputError, TransientError
from sandwich_dask.storage.cloud.secrets import cleaned, from_environment

_KEYS = ("access_key_id", "secret_access_key", "session_token")
_ENDPOINTS = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")


def settle(given: Mapping[str, Any]) -> dict[str, Any]:
    """obstore's options for S3. Those ``given`` come first, then variables, then the profile."""
    options = dict(given)
    chosen = options.pop("profile", None)
    profile = chosen or from_environment("AWS_PROFILE", "AWS_DEFAULT_PROFILE")
    environment = tuple(sorted((k, v) for k, v in os.environ.items() if k.startswith("AWS_")))

    keys = [options.pop(name, None) for name in _KEYS]
    if not keys[0] and not chosen:
        keys = [from_environment(f"AWS_{name.upper()}") for name in _KEYS]
    unsigned = options.get("skip_signature", from_environment("AWS_SKIP_SIGNATURE"))
    if str(unsigned).lower() not in ("true", "1") and "credential_provider" not in options:
        if keys[0]:
            # As plain options they would be paired with the environment's token, if it has one.
            options["credential_provider"] = _credentials(keys, None).copy
        else:
            options["credential_provider"] = _chain(profile, environment)

    region = options.get("region") or from_environment("AWS_REGION", "AWS_DEFAULT_REGION")
    endpoint = options.get("endpoint") or from_environment(*_ENDPOINTS)
    configuration = os.path.expanduser(from_environment("AWS_CONFIG_FILE") or "~/.aws/config")
    # Importing botocore takes a noticeable part of a short job.
    if not (region and endpoint) and (profile or os.path.exists(configuration)):
        section = _section(profile, environment)
        region, endpoint = region or section.get("region"), endpoint or section.get("endpoint_url")
    if region:
        options["region"] = region
    if endpoint:
        options["endpoint"] = options["aws_endpoint_url_s3"] = endpoint  # or the variable's wins
    return options


@functools.lru_cache(maxsize=8)
def _session(profile: str | None, environment: object) -> Any:
    """``environment`` only keys the cache: botocore reads it for itself."""
    from botocore.session import Session  # type: ignore[import-untyped]

    return Session(profile=profile)


def _section(profile: str | None, environment: object) -> dict[str, Any]:
    """The profile's settings, with the endpoint that its section of services gives for S3."""
    from botocore.exceptions import BotoCoreError  # type: ignore[import-untyped]

    session = _session(profile, environment)
    try:
        section = dict(session.get_scoped_config())
        services = session.full_config.get("services", {}).get(section.get("services"), {})
        section |= services.get("s3", {})
        if session.get_config_variable("ignore_configured_endpoint_urls"):
            section.pop("endpoint_url", None)
    except BotoCoreError as error:
        raise InputError(f"Cannot load the AWS configuration: {error}") from None
    return section


def _chain(profile: str | None, environment: object) -> Any:
    """A function that gives the current keys of a profile, a login or a role."""
    from botocore import exceptions  # type: ignore[import-untyped]

    def current() -> dict[str, Any]:
        credentials = _session(profile, environment).get_credentials()
        if credentials is None:
            raise InputError(
                "No AWS credentials were found. Set AWS_PROFILE, or AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY; for a public bucket, give the storage option anon=true."
            )
        # botocore renews keys that have under ten minutes left, so these last at least as long.
        expiry = datetime.now(UTC) + timedelta(minutes=10)
        return _credentials(credentials.get_frozen_credentials()[:3], expiry)

    try:
        current()
    except (exceptions.ConnectionError, exceptions.HTTPClientError) as error:
        raise TransientError(f"Cannot fetch AWS credentials: {error}. Try again.") from None
    except (exceptions.BotoCoreError, exceptions.ClientError) as error:
        raise InputError(f"Cannot load AWS credentials: {error}") from None
    return current


def _credentials(keys: Any, expiry: datetime | None) -> dict[str, Any]:
    key, secret, token = map(cleaned, _KEYS, keys)
    if not secret:
        raise InputError(
            "The AWS access key has no secret. Set AWS_SECRET_ACCESS_KEY, or give the storage "
            "option secret."
        )
    return {"access_key_id": key, "secret_access_key": secret, "token": token, "expires_at": expiry}
