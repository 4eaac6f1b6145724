import logging

import pytest
from distributed import Client, LocalCluster


@pytest.fixture(scope="package")
def _cluster():
    addresses = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    options = {"n_workers": 2, "threads_per_worker": 1, "silence_logs": logging.CRITICAL}
    with LocalCluster(host="127.0.0.1", **addresses, **options) as local:
        yield local


@pytest.fixture
def two_workers(_cluster):
    """Gives a context in which a real cluster is the active one. Outside it, work runs on threads."""
    return lambda: Client(_cluster)


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("panelpipe.simulation.plots.plot_grid", lambda *arguments: None)
