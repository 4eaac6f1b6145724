"""Jobs on threads. Monte Carlo's tests cover them on a cluster."""

import threading
from functools import partial
from operator import add

import dask
import pytest

from panelpipe.runtime import jobs


def test_each_result_arrives_before_the_next_job_and_each_key_is_prepared_once(monkeypatch):
    monkeypatch.setattr(jobs, "WAVE", 13)
    events = []

    def prepare(key, inputs):
        events.append(f"prepare {key}")
        return inputs

    work = [jobs.Job(str(n // 4), partial(prepare, n // 4), partial(add, n)) for n in range(40)]
    with dask.config.set(num_workers=1):
        jobs.run_jobs(work, 100, "", lambda place, result: events.append((place, result, threading.get_ident())))
    expected = []
    for n in range(40):
        expected += [f"prepare {n // 4}"] * (n % 4 == 0) + [(n, 100 + n, threading.get_ident())]
    assert events == expected


def test_a_failure_to_receive_stops_the_work():
    started = []
    work = [jobs.Job("", int, started.append)] * 1000
    with dask.config.set(num_workers=1), pytest.raises(ZeroDivisionError):
        jobs.run_jobs(work, 0, "", lambda place, result: 1 / place)
    assert started == [0]
