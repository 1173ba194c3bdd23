"""What a failed request means, and how long to go on trying."""

import logging
import math
import random
import re
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from obstore import exceptions

from sandwich_dask.errors import InputError, SandwichError, TransientError
from sandwich_dask.storage.redact import redact

Result = TypeVar("Result")

RETRY_SECONDS = 300.0
FIRST_CONTACT_SECONDS = 30.0
"""The patience with a server that has never been reached, whose address may well be wrong."""

_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 5.0  # well below the time after which another job takes over a lease
_NOTICE_SECONDS = 30.0
_HURRY_SECONDS = 60.0
_HURRIED_PATIENCE = 1.0

_STATUS = re.compile(r"status code:? (\d{3})")
_CODE = re.compile(r"<Code>(\w+)</Code>")
_PASSING_STATUSES = {408, 409, 425, 429, 499}
# S3 sends these with the status 400.
_PASSING_CODES = re.compile(
    r"RequestTimeout|SlowDown|Throttl|TooManyRequests|LimitExceeded|IncompleteBody|BadDigest"
)
_LASTING_CAUSES = re.compile(r"redirect|certificate|builder error|not (yet )?implemented", re.I)


class DeniedError(InputError):
    """The server answered 401 or 403."""


def status_of(error: BaseException) -> int | None:
    found = _STATUS.search(str(error))
    return int(found[1]) if found else None


def explain(error: Exception, problem: str, options: Mapping[str, Any]) -> SandwichError:
    """Our error in place of obstore's, whose text holds signed URLs."""
    text = str(error).partition("\n\nDebug source")[0]
    status, code = status_of(error), _CODE.search(text)
    if status is None:
        # obstore escapes the spaces in a URL, so here the end of a query is known.
        cause = " ".join(redact(re.sub(r"\?\S+", "", text), options).split()).rstrip(".")
    else:
        # The body of an answer may quote the request's credentials, so only its code is kept.
        cause = f"the server answered {status}" + (f" ({code[1]})" if code else "")
    passing = TransientError(f"{problem}: {cause}. Run the same job again to resume.")
    if status in _PASSING_STATUSES or (code and _PASSING_CODES.search(code[1])):
        return passing
    denied = (exceptions.PermissionDeniedError, exceptions.UnauthenticatedError)
    if isinstance(error, denied) or status in (401, 403):
        return DeniedError(f"{problem}: {cause}. Check the credentials and their permissions.")
    if status is None:
        nameless = re.sub(r"\S*/\S*", "", str(error))  # the name of an object proves nothing
        lasting = bool(_LASTING_CAUSES.search(nameless))
        lasting |= isinstance(error, exceptions.InvalidPathError)
    else:
        lasting = status < 500 or status == 501
    if lasting:
        return InputError(f"{problem}: {cause}. Check the address, the bucket and its region.")
    return passing


class Patience:
    """The retries of all requests to one bucket or host from one process."""

    def __init__(self, seconds: float, most_retries: float = math.inf) -> None:
        self.seconds, self.most_retries = seconds, most_retries
        self.reached = False
        self._hurry_until = self._quiet_until = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_hurry_until": 0.0, "_quiet_until": 0.0}

    def hurry(self) -> None:
        """Barely retry for a while, so that a job that has failed or was stopped can end."""
        self._hurry_until = time.monotonic() + _HURRY_SECONDS

    def outlast(
        self, request: Callable[[], Result], explain: Callable[[Exception], SandwichError]
    ) -> Result:
        """Repeat ``request`` while its failure is one that may pass."""
        since, retries = math.inf, 0
        while True:
            try:
                result = request()
            except SandwichError:
                raise
            except (exceptions.BaseError, OSError) as error:
                self.reached |= "Connect," not in str(error)  # in obstore's account of the cause
                failure = explain(error)
            else:
                self.reached = True
                return result
            if not isinstance(failure, TransientError) or retries >= self.most_retries:
                raise failure
            since = min(since, time.monotonic())
            pause = min(_LONGEST_PAUSE, _FIRST_PAUSE * 2 ** min(retries, 10))
            self._wait(pause * random.uniform(0.5, 1), since, failure)
            retries += 1

    def _wait(self, pause: float, since: float, failure: SandwichError) -> None:
        limit = self.seconds if self.reached else min(self.seconds, FIRST_CONTACT_SECONDS)
        now = time.monotonic()
        if now - since >= limit:
            self.hurry()
            raise failure
        if now - since > _NOTICE_SECONDS / 2 and now > self._quiet_until:
            self._quiet_until = now + _NOTICE_SECONDS
            problem = str(failure).rpartition(". ")[0]
            logging.getLogger(__name__).warning("%s. Trying for %d s in all.", problem, limit)
        end = now + pause
        while (now := time.monotonic()) < end:
            if now < self._hurry_until and now - since > _HURRIED_PATIENCE:
                raise failure
            time.sleep(min(end - now, 0.25))
