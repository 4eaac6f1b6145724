"""Sources and stores behind URLs: their secrets are never published, and a refusal is never taken for damage."""

import builtins
import errno
import json
import zlib

import pytest

import panelpipe as pp
from tests.pipeline.project import FORMULA, INPUTS, WHOLE, Project, ring, snapshot, table

SECRET = "hunter2"
KEYS = {"unit": "id", "time": "year"}


def assert_no_secret(folder, *texts):
    written = [path.read_bytes() for path in folder.rglob("*") if path.is_file()]
    assert written
    for content in (*written, *(str(text).encode() for text in texts)):
        assert SECRET.encode() not in content
        assert SECRET.encode().hex().encode() not in content


def test_a_signed_url_is_in_nothing_that_is_written_or_printed(tmp_path, web, cli):
    project = Project(tmp_path, INPUTS + WHOLE + '[output]\nformats = ["html", "latex", "csv"]\n', n_periods=3)
    for name in ("panel.csv", "ring.csv"):
        project.edit(name, f"http://me:{SECRET}@{web}/{name}?se=1/{SECRET}&sig={SECRET}")
    printed = [cli("run", project.file, *flags).output for flags in (["--dry-run"], [])]
    assert f"Read data.source: http://{web}/panel.csv (files: 1)" in printed[0]
    assert project.read("whole/ring/all.json")["provenance"]["data"] == "panel.csv"
    project.edit("se=1", "se=2")
    assert project.run().status == "unchanged"
    project.edit("se=2", "se=expired")
    refused = cli("run", project.file)
    assert (refused.exit_code, "403" in refused.stderr) == (1, True)
    project.edit("panel.csv?se=expired", "absent.csv?se=3")
    absent = cli("run", project.file)
    assert (absent.exit_code, "absent.csv does not exist" in absent.stderr) == (2, True)
    assert_no_secret(project.output, *printed, refused.output, absent.output)


def test_a_query_string_in_an_early_store_is_not_published_again(tmp_path):
    pp.ingest(table(3), tmp_path, weights=ring(1), **KEYS)
    document = json.loads((path := tmp_path / "manifest/zarr.json").read_text())
    manifest = document["attributes"]["panelpipe_manifest"]
    manifest["provenance"] = {"data": f"a.csv?sig={SECRET}", "weights": {"lag": f"w.gal?sig={SECRET}"}}
    document["attributes"]["checksum"] = zlib.crc32(json.dumps(manifest, sort_keys=True).encode())
    path.write_text(json.dumps(document))
    for options in ({}, {"standardize": "spectral"}):
        provenance = pp.dynamic_tests(FORMULA, tmp_path, method="lm", **options).to_dict()["provenance"]
        assert (provenance["data"], provenance["weights"]) == ("a.csv", {"lag": "w.gal"})


def test_one_refused_read_stops_a_run_and_rebuilds_nothing(tmp_path, bucket, gate):
    project = Project(tmp_path, INPUTS + WHOLE.replace(" + x2", "") + '[store]\nfolder = "s3://panels/stores"\n')
    project.save(table(3).drop(columns=["x2", "spare"]))
    project.run()
    project.add("[output]\nlevel = 0.1\n")  # work that needs no update of the store
    for key in ("y/c/0/0", "manifest/zarr.json"):
        writes, left = [], [key]

        def refuses(request, writes=writes, left=left):
            if request["REQUEST_METHOD"] == "PUT" and ".zarr/" in request["PATH_INFO"]:
                writes.append(request["PATH_INFO"])
            return left and request["REQUEST_METHOD"] == "GET" and request["PATH_INFO"].endswith(left[0]) and left.pop()

        gate.refuses = refuses
        with pytest.raises(pp.InputError, match=r"Cannot read s3://panels/stores/ring\.zarr: Access Denied") as failure:
            project.run()
        assert (failure.value.exit_status, writes) == (1, [])


def test_a_file_of_a_pattern_that_is_refused_is_not_left_out(bucket, gate):
    for year, rows in table(4).groupby("year"):
        bucket.pipe(f"panels/{year}.csv", rows.to_csv(index=False).encode())
    gate.refuses = lambda request: request["PATH_INFO"].endswith("2004.csv")
    with pytest.raises(pp.InputError, match="Cannot read"):
        pp.dynamic_tests(FORMULA, "s3://panels/200?.csv", ring(1), **KEYS)


def test_a_disk_that_fails_to_answer_does_not_lose_the_history(project, monkeypatch):
    def failing(path, *given, real=builtins.open, **options):
        if str(path).endswith("000001/history.json"):
            raise OSError(errno.EIO, "Input/output error")
        return real(path, *given, **options)

    project.run()
    before = snapshot(project.output)
    for name in ("builtins.open", "io.open"):
        monkeypatch.setattr(name, failing)
    with pytest.raises(pp.InputError, match="Input/output error"):
        project.run()
    assert snapshot(project.output) == before


def test_storage_options_reach_every_request_and_no_record(tmp_path, bucket, gate, cli):
    """The sources are open to anonymous readers alone, and the stores to one key."""
    project = Project(tmp_path, INPUTS + WHOLE.replace(" + x2", "") + '[store]\nfolder = "s3://panels/stores"\n')
    for name, rows in {"panel": table(3).drop(columns=["x2", "spare"]), "ring": ring(1)}.items():
        bucket.pipe(f"panels/open/{name}.csv", rows.to_csv(index=False).encode(), ACL="public-read")
        project.edit(f"{name}.csv", f"s3://panels/open/{name}.csv")
    project.add(f'[storage_options]\nkey = "{SECRET}"\nsecret = "{SECRET}"\n"s3://panels/open" = {{ anon = true }}\n')

    def refuses(request):
        signature = request.get("HTTP_AUTHORIZATION", "")
        is_open = "open" in request["PATH_INFO"] + request["QUERY_STRING"]
        request.setdefault("HTTP_AUTHORIZATION", "AWS4-HMAC-SHA256 Credential=test/20200101/us-east-1/s3/aws4_request")
        return bool(signature) if is_open else f"Credential={SECRET}/" not in signature

    gate.refuses = refuses
    printed = [project.run(dry_run=True), project.run()]
    words = ["test", "dynamic", "s3://panels/stores/ring.zarr", "-f", "y ~ x1", "--method", "lm", "--format", "json"]
    options = ["--storage-options", json.dumps({"key": SECRET, "secret": SECRET})]
    stored, refused = cli(*words, *options), cli(*words)
    assert json.loads(stored.stdout)["provenance"]["store"] == "s3://panels/stores/ring.zarr"
    assert json.loads(stored.stdout)["tests"] == project.read("whole/ring/all.json")["tests"]
    assert refused.exit_code == 1
    sources = [f"s3://panels/open/{name}.csv" for name in ("pan*", "ring")]
    direct = pp.dynamic_tests("y ~ x1", *sources, method="lm", storage_options={"anon": True}, **KEYS)
    assert direct.to_dict()["n_periods"] == 3
    gate.refuses = None
    manifest = bucket.cat_file("panels/stores/ring.zarr/manifest/zarr.json")
    assert_no_secret(project.output, *printed, stored.output, manifest, direct.to_dict())
