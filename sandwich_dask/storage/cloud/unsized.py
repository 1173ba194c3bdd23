"""Requests that obstore cannot make: for replies with no length, and for a bucket's region."""

import functools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import urllib3

_PIECE_BYTES = 2**20


class PlainClient:
    """It heeds the headers, proxy and certificates in obstore's client ``options``."""

    def __init__(self, options: Mapping[str, Any], seconds: float) -> None:
        self._options, self._seconds = options, seconds

    @functools.lru_cache(maxsize=8)  # noqa: B019
    def _pool(self, scheme: str, host: str) -> urllib3.PoolManager:
        from urllib.request import getproxies, proxy_bypass

        settings: dict[str, Any] = {"timeout": self._seconds, "maxsize": 16}
        settings["headers"] = self._options.get("default_headers")
        if str(self._options.get("allow_invalid_certificates")).lower() == "true":
            settings["cert_reqs"] = "CERT_NONE"
        elif certificate := self._options.get("root_certificate"):
            settings["ssl_context"] = context = urllib3.util.create_urllib3_context()
            context.load_default_certs()
            pem = certificate.decode() if isinstance(certificate, bytes) else certificate
            context.load_verify_locations(cadata=pem)
        proxy = self._options.get("proxy_url") or (
            not proxy_bypass(host) and getproxies().get(scheme)
        )
        return urllib3.ProxyManager(proxy, **settings) if proxy else urllib3.PoolManager(**settings)

    @contextmanager
    def _reply(self, method: str, url: str, part: slice = slice(None)) -> Iterator[Any]:
        try:
            address = urllib3.util.parse_url(url)
            pool = self._pool(address.scheme, address.host)
            headers = dict(pool.headers)
            if part.start is not None:
                last = "" if part.stop is None else part.stop - 1
                span = part.start if part.start < 0 else f"{part.start}-{last}"
                headers["Range"] = f"bytes={span}"
            retries = urllib3.Retry(None, connect=0, read=0, status=0, other=0, redirect=5)
            with pool.request(
                method,
                url,
                headers=headers,
                retries=retries,
                redirect=method == "GET",
                preload_content=False,
            ) as reply:
                yield reply
        except urllib3.exceptions.HTTPError as error:
            raise ConnectionError(type(error).__name__) from None  # its text holds the query

    def headers(self, url: str) -> Mapping[str, str]:
        """Those of the answer to HEAD, whatever its status."""
        with self._reply("HEAD", url) as reply:
            return reply.headers  # type: ignore[no-any-return]

    @contextmanager
    def get(self, url: str, part: slice) -> Iterator[tuple[Mapping[str, str], Iterator[bytes]]]:
        """The headers and the body, which is the whole object unless they hold Content-Range."""
        with self._reply("GET", url, part) as reply:
            if reply.status == 404:
                raise FileNotFoundError("status code: 404")
            if reply.status >= 300:
                raise OSError(f"status code: {reply.status}")
            yield reply.headers, reply.stream(_PIECE_BYTES)
