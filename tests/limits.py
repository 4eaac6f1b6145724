"""Caps on memory and processor time, and the switch that `make test-long` sets."""

import os
import signal
import sys
from contextlib import contextmanager

import psutil
import pytest

LONG = "PANELPIPE_LONG_TESTS" in os.environ


def only_long(test):
    return pytest.mark.long(pytest.mark.skipif(not LONG, reason="make test-long runs it")(test))


@contextmanager
def capped(seconds=20, more_bytes=2**31):
    """Work that runs away fails the test, and not the machine."""
    if sys.platform != "linux":
        pytest.skip("the caps need Linux")
    import resource

    limits = resource.getrlimit(resource.RLIMIT_AS)
    handler = signal.signal(signal.SIGPROF, lambda *given: pytest.fail(f"still at work after {seconds} s"))
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + more_bytes, limits[1]))
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        resource.setrlimit(resource.RLIMIT_AS, limits)
        signal.signal(signal.SIGPROF, handler)
