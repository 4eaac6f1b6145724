"""No wait is silent, and none is endless."""

import logging
import math
import os
import time

from panelpipe.errors import InputError, Unreachable, redact_urls

LIMIT = "PANELPIPE_WAIT_SECONDS"
DEFAULT_SECONDS = 6 * 3600
REMIND_SECONDS = 600


def warn(message: str) -> None:
    logging.getLogger("panelpipe").warning(redact_urls(message))


class Wait:
    """One stretch of waiting for another process."""

    def __init__(self, quiet_seconds: float = 0) -> None:
        self._start, self._remind = time.monotonic(), quiet_seconds

    def goes_on(self, reason: str) -> None:
        """Call whenever the wait proves not to be over. Now and then it gives the reason, and in the end it raises."""
        try:
            limit = float(os.environ.get(LIMIT, DEFAULT_SECONDS))
        except ValueError:
            limit = math.nan
        if not limit >= 0:
            raise InputError(f"{LIMIT} is a number of seconds, not {os.environ[LIMIT]!r}.")
        waited = time.monotonic() - self._start
        if waited >= limit:
            raise Unreachable(f"{reason}. Gave up after {limit:,.0f} s; set {LIMIT} to wait longer.")
        if waited >= self._remind:
            warn(f"{reason}; waiting for up to {limit - waited:,.0f} s.")
            self._remind = waited + REMIND_SECONDS
