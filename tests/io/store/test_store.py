import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from scipy import sparse

from panelpipe.errors import InputError
from panelpipe.io.ingest import ingest
from panelpipe.io.load import load_panel
from panelpipe.io.store.chunks import StoredRows, write_rows
from panelpipe.io.store.reader import Store
from panelpipe.io.store.writer import StoreWriter
from panelpipe.io.update import update_store
from panelpipe.panel import tiling
from panelpipe.runtime import storage
from tests.io.panels import KEYS, YEARS, check, contents, edges, frame, load, y


@pytest.fixture
def store(tmp_path):
    ingest(frame(), tmp_path / "store", weights=edges(), **KEYS)
    return tmp_path / "store"


@pytest.fixture
def long_chunks(monkeypatch):
    monkeypatch.setattr(tiling, "TILE_PERIODS", 2)
    monkeypatch.setattr(tiling, "LONG_CHUNK_PERIODS", 3)


def test_version_1_still_opens_and_grows(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("store_v1.zip"), tmp_path)
    check(load(tmp_path), links=edges())
    assert str(update_store(frame([*YEARS, 2005]), tmp_path, edges(), KEYS)) == "appended 2005"
    check(load(tmp_path), years=[*YEARS, 2005], links=edges())


def test_a_column_keeps_the_folder_that_an_earlier_version_gave_it(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("panelpipe.io.store.keys._DEVICE", "(?!)()")
        ingest(frame().assign(con=1.0), tmp_path, **KEYS)
    assert update_store(frame([*YEARS, 2005]).assign(con=1.0), tmp_path, None, KEYS).action == "appended"
    assert (tmp_path / "con/c/4/0").exists()


@pytest.mark.filterwarnings("error")
def test_xarray_reads_a_store(tmp_path, large, long_chunks):
    ingest(frame().assign(**{"a/b": 1.0, "weights": 2.0}), tmp_path, weights=edges(), **KEYS)
    data = xr.open_zarr(tmp_path, consolidated=False)
    assert data["y"].sel(unit="Cork", time="2004").values == y("Cork", 2004)
    assert data["kind"].attrs["levels"] == ["coast", "rural", "urban"]
    assert {data[name].attrs["column"] for name in data} == {"y", "x", "kind", "a/b", "weights"}
    lag = xr.open_zarr(tmp_path, group="weights/lag", consolidated=False)
    matrix = sparse.csr_array((lag["data"].values, lag["indices"].values, lag["indptr"].values))
    assert (matrix != load(tmp_path).matrix("lag").rows.read()).nnz == 0


def test_any_cut_reads_its_own_cells(tmp_path, large, long_chunks):
    ingest(frame(years := range(2001, 2009)), tmp_path, **KEYS)
    panel, random = load(tmp_path), np.random.default_rng(0)
    whole = np.array([[y(town, year) for town in panel.read_unit_ids()] for year in years])
    for _ in range(50):
        grid, expected = panel.variables["y"].values, whole
        for _ in range(2):
            cut = tuple(slice(*np.sort(random.integers(length + 1, size=2))) for length in expected.shape)
            grid, expected = grid.cut(*cut), expected[cut]
            np.testing.assert_array_equal(grid.read(), expected)


def test_any_cut_of_the_weights_reads_its_own_rows(tmp_path):
    random = np.random.default_rng(0)
    matrix = sparse.random_array((2**17, 2**17), density=1e-5, rng=random, format="csr")
    (tmp_path / storage.WORK).mkdir(parents=True)
    stored = StoredRows.of(str(tmp_path), write_rows(str(tmp_path), "w", matrix))
    for start, stop in [(0, 2**16), (2**16 - 1, 2**16 + 9), (2**16, 2**17), (70_000, 70_000), (0, 2**17)]:
        assert (stored.cut(slice(start, stop)).read() != matrix[start:stop]).nnz == 0
        half = (stop - start) // 2
        inner = stored.cut(slice(start, stop)).cut(slice(half, stop - start))
        assert (inner.read() != matrix[start + half : stop]).nnz == 0


@pytest.mark.parametrize("damage", ["deleted", "truncated", "altered"])
def test_every_damaged_chunk_is_named(damage, store):
    keys = [key for key in contents(store) if "/c/" in key and not key.startswith("time/")]
    assert len(keys) == 21
    for key in keys:
        whole = (path := store / key).read_bytes()
        path.unlink()
        if damage != "deleted":
            path.write_bytes(whole[:-9] if damage == "truncated" else whole[:5] + bytes([whole[5] ^ 1]) + whole[6:])
        with pytest.raises(InputError, match=re.escape(f"chunk {key} ")):
            check(load(store), links=edges())
        path.write_bytes(whole)


def test_a_valid_chunk_with_other_values_is_refused(store):
    zarr.open_array(store / "y", mode="r+")[1, 0] = 5.0
    with pytest.raises(InputError, match=r"chunk y/c/1/0 .* altered"):
        check(load(store))


def test_a_damaged_manifest_and_another_version(store):
    path = store / "manifest/zarr.json"
    whole = path.read_text()
    for text in (whole[:200], whole.replace("rural", "royal"), "[]"):
        path.write_text(text)
        with pytest.raises(InputError, match="missing or damaged"):
            load(store)
    path.write_text(whole.replace('"panelpipe_format_version": 1', '"panelpipe_format_version": 2'))
    for action in (lambda: load(store), lambda: update_store(frame(), store, edges(), KEYS)):
        with pytest.raises(InputError, match="format version 2"):
            action()


def test_a_worker_that_cannot_see_the_store_says_so(store):
    grid = load(store).variables["y"].values
    store.rename(store.with_name("elsewhere"))
    with pytest.raises(InputError, match="a worker cannot see it"):
        grid.read()


def test_an_unreadable_column_stops_only_the_tests_that_use_it(tmp_path):
    ingest(frame().assign(income=["12"] * 39 + ["n.k."]), tmp_path, **KEYS)
    check(load(tmp_path))
    with pytest.raises(InputError, match=r"'income' was left out.*'n.k.'"):
        load_panel(tmp_path, None, ["income"], {})


def test_a_stored_variable_knows_whether_it_has_gaps(tmp_path):
    ingest(frame().replace(y("Cork", 2003), np.nan), tmp_path, **KEYS)
    assert [Store.open(tmp_path).variable(name).has_gaps for name in ("y", "x")] == [True, False]


def test_opening_a_store_imports_neither_xarray_nor_zarr(store):
    script = (
        "import json, sys; from panelpipe.io.load import load_panel; "
        "load_panel(sys.argv[1], None, ['y'], {}); print(json.dumps(list(sys.modules)))"
    )
    modules = json.loads(subprocess.check_output([sys.executable, "-c", script, store]))
    assert not {"xarray", "zarr", "distributed"} & set(modules)


def test_nothing_is_overwritten_unasked(store, tmp_path):
    (store / "README").write_text("mine")
    before = contents(store)
    with pytest.raises(InputError, match="overwrite=True"):
        ingest(frame(), store, **KEYS)
    with pytest.raises(InputError, match="more than one row"):
        ingest(frame([2001, 2001]), store, overwrite=True, **KEYS)
    assert contents(store) == before
    ingest(frame().drop(columns="x"), store, overwrite=True, **KEYS)
    ingest(frame().drop(columns="x"), tmp_path / "fresh", **KEYS)
    assert contents(store) == contents(tmp_path / "fresh") | {"README": b"mine"}


def test_what_is_not_a_store_is_never_overwritten(store, tmp_path):
    (tmp_path / "papers/manifest").mkdir(parents=True)
    (tmp_path / "papers/manifest/zarr.json").write_text("mine")
    xr.open_zarr(store, consolidated=False).to_zarr(tmp_path / "copy", consolidated=False)
    before = contents(tmp_path)
    for name in ("papers", "papers/manifest/zarr.json", "copy", "."):
        with pytest.raises(InputError, match=r"not a (panelpipe )?store"):
            ingest(frame(), tmp_path / name, overwrite=True, **KEYS)
    assert contents(tmp_path) == before


def test_a_failed_first_ingest_leaves_nothing(tmp_path, large):
    table = frame()
    table.loc[8] = table.loc[9]
    table.to_csv(tmp_path / "a.csv")
    with pytest.raises(InputError, match="more than one row"):
        ingest(tmp_path / "a.csv", tmp_path / "store", **KEYS)
    assert os.listdir(tmp_path) == ["a.csv"]


def test_two_writers_do_not_overlap(store):
    with StoreWriter(store, overwrite=True), pytest.raises(InputError, match="Another process is writing"):
        ingest(frame(), store, overwrite=True, **KEYS)
    check(load(store), links=edges())


def test_appending_rewrites_no_old_chunk(store, tmp_path):
    def stamps():
        return {key: (store / key).stat()[1::7] for key in contents(store)}  # the inode and the time of writing

    before = stamps()
    assert str(update_store(frame(), store, edges(), KEYS)) == "unchanged"
    assert stamps() == before
    assert update_store(frame(seed=1), store, edges(), KEYS).action == "unchanged"
    longer = frame([*YEARS, 2005, 2006], seed=2)
    assert str(update_store(longer, store, edges(), KEYS)) == "appended 2005 to 2006"
    assert {item for item in before.items() if "/c/" in item[0] and "first-seen" not in item[0]} <= stamps().items()
    assert update_store(longer, tmp_path / "fresh", edges(), KEYS).action == "created"
    assert contents(store) == contents(tmp_path / "fresh")


@pytest.mark.parametrize(
    ("table", "weights", "reason"),
    [
        (frame([*YEARS, 2005]).replace(y("Cork", 2003), 0), edges(), "old values of y were revised, from 2003 on"),
        (frame(), edges(3), "the weights changed"),
        (frame().replace("Jena", "Kiel"), edges().replace("Jena", "Kiel"), "the units or their order changed"),
        (frame(YEARS[1:]), edges(), "earlier periods were added, removed or renamed"),
        (frame().assign(z=1), edges(), "columns were added or removed (z)"),
        (frame().replace("coast", "beach"), edges(), "the categories or the name of kind changed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_revisions_rebuild_and_say_why(table, weights, reason, store, tmp_path):
    assert str(update_store(table, store, weights, KEYS)) == f"rebuilt because {reason}"
    ingest(table, tmp_path / "fresh", weights=weights, **KEYS)
    assert contents(store) == contents(tmp_path / "fresh")


def test_an_update_mends_a_damaged_store(store):
    (store / "x/c/2/0").unlink()
    assert "x/c/2/0" in str(update_store(frame(), store, edges(), KEYS))
    check(load(store), links=edges())


def test_a_long_panel_grows_its_last_chunk(tmp_path, long_chunks):
    ingest(frame(), tmp_path, **KEYS)
    reader = load(tmp_path)
    assert update_store(frame([*YEARS, 2005]), tmp_path, None, KEYS).action == "appended"
    check(reader)
    check(load(tmp_path), years=[*YEARS, 2005])
    assert update_store(frame([*YEARS, 2005, 2006]).replace(y("Hull", 2005), 0), tmp_path, None, KEYS).reasons


class Killed(BaseException):
    pass


@pytest.mark.parametrize("old_years", [None, YEARS[:3], [1991, 1992]], ids=["create", "append", "rebuild"])
def test_a_kill_at_any_step_leaves_the_old_store_or_the_new(old_years, tmp_path, monkeypatch):
    """After the chosen step no file is written or removed, by the clean-up either."""
    left = [-1]

    def mortal(action):
        def run(*arguments):
            if left[0] == 0:
                raise Killed
            left[0] -= 1
            return action(*arguments)

        return run

    monkeypatch.setattr(os, "replace", mortal(os.replace))
    for name in ("remove", "remove_keys"):
        monkeypatch.setattr(storage, name, mortal(getattr(storage, name)))

    def table(years):
        return frame(years).iloc[: 2 * len(years)][["town", "year", "y"]]

    new, found = table(YEARS), set()
    ingest(new, tmp_path / "fresh", **KEYS)
    (tmp_path / "old").mkdir()
    if old_years:
        ingest(table(old_years), tmp_path / "old", **KEYS)
    for steps in range(1000):
        store = shutil.copytree(tmp_path / "old", tmp_path / str(steps))
        left[0] = steps
        with suppress(Killed):
            update_store(new, store, None, KEYS)
            break
        left[0] = -1
        try:
            panel = load_panel(store, None, ["y"], {})
        except InputError as error:
            assert old_years is None
            assert "did not finish" in str(error)
        else:
            years = [int(label) for label in panel.periods]
            assert years in (old_years, YEARS)
            assert panel.variables["y"].values.read().tolist() == [
                [y(t, at) for t in panel.read_unit_ids()] for at in years
            ]
            found.add(tuple(years))
        update_store(new, store, None, KEYS)
        assert contents(store) == contents(tmp_path / "fresh")
    assert len(found) == (2 if old_years else 1)
