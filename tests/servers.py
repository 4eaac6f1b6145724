"""Fixtures: a mock of S3 and a web server, both on 127.0.0.1."""

import os
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest


class Gate:
    """Stands before the mock. It answers 403 to the requests, as WSGI describes them, that `refuses` picks."""

    def __init__(self, app):
        self.app, self.refuses = app, None

    def __call__(self, request, respond):
        if self.refuses is None or not self.refuses(request):
            return self.app(request, respond)
        respond("403 Forbidden", [("Content-Type", "application/xml")])
        return [b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"]


@pytest.fixture(scope="session")
def _s3_server():
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    server._server.app = Gate(server._server.app)
    yield server._server
    server.stop()


@pytest.fixture
def gate(_s3_server, bucket):
    yield _s3_server.app
    _s3_server.app.refuses = None


@pytest.fixture
def bucket(_s3_server, monkeypatch, tmp_path):
    s3fs = pytest.importorskip("s3fs")
    from fsspec.asyn import sync

    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{_s3_server.server_port}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
        "no_proxy": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)
    system = s3fs.S3FileSystem()
    system.mkdir("panels")
    yield system
    for key in system.find("panels"):  # moto keeps its buckets for as long as the process lives
        system.rm_file(key)
    system.rmdir("panels")
    for opened in list(s3fs.S3FileSystem._cache.values()):
        if opened._s3 is not None:
            # Zarr makes an instance on its own loop, which s3fs never closes.
            loop = pytest.importorskip("zarr.core.sync").loop[0] if opened.asynchronous else opened.loop
            sync(loop, opened._s3.close)
    s3fs.S3FileSystem.clear_instance_cache()


class _Files(SimpleHTTPRequestHandler):
    def send_head(self):
        return self.send_error(403) if "expired" in self.path else super().send_head()

    def log_message(self, *given):
        pass


@pytest.fixture
def web(tmp_path):
    """The host and port of a server of `tmp_path`. It refuses any URL with the word expired in it."""
    pytest.importorskip("aiohttp")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(_Files, directory=tmp_path)) as server:
        Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()
