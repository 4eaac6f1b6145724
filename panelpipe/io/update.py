"""Brings a store up to date with its data, rewriting as little as it can."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from panelpipe.errors import Damaged
from panelpipe.io.join.joined import Joined
from panelpipe.io.join.prepare import prepare
from panelpipe.io.options import InputOptions, check_options
from panelpipe.io.store.chunks import StoredArray
from panelpipe.io.store.manifest import Manifest, array_entries
from panelpipe.io.store.reader import Store
from panelpipe.io.store.verify import verify
from panelpipe.io.store.writer import StoreWriter
from panelpipe.panel.ids import as_ids
from panelpipe.panel.tiling import blocks


@dataclass(frozen=True)
class Update:
    action: Literal["created", "unchanged", "appended", "rebuilt"]
    reasons: tuple[str, ...] = ()
    """Why the store was rebuilt."""
    new_periods: tuple[str, ...] = ()

    def __str__(self) -> str:
        if self.action == "appended":
            first, last = self.new_periods[0], self.new_periods[-1]
            return f"appended {first}" + (f" to {last}" if last != first else "")
        return self.action + (f" because {'; '.join(self.reasons)}" if self.reasons else "")


def update_store(data: Any, store: Any, weights: Any, options: InputOptions) -> Update:
    """Afterwards the store holds what a fresh ingest would. If the process is killed, it holds that or what it held.

    All the data is read, since any old value may have been revised. Chunks that are still right are left alone.
    """
    options = check_options(options)
    with StoreWriter(store, overwrite=True) as writer:
        old, damage = _existing(writer)
        joined = prepare(data, weights, None, options).in_order()
        chunk = tuple(old.manifest["chunk"]) if old and old.n_units == len(joined.units) else None
        new = (joined if old and chunk and _has_order(old, joined) else joined.compacted(chunk)).write(writer, chunk)
        if old is None:
            writer.publish(new)
            return Update("rebuilt", (damage,)) if damage else Update("created")
        known = set(old.periods.labels)
        added = tuple(label for label in new["periods"]["labels"] if label not in known)
        if reasons := _revisions(old.manifest, new, writer.root) or _damage(old):
            writer.publish(new)
            return Update("rebuilt", tuple(reasons), added)
        writer.extend(new, old.manifest)
        return Update("appended" if added else "unchanged", (), added)


def _existing(writer: StoreWriter) -> tuple[Store | None, str]:
    try:
        return Store.open(writer.location) if writer.replacing else None, ""
    except Damaged:
        return None, "its manifest was damaged"


def _has_order(store: Store, joined: Joined) -> bool:
    """A large map that was stored in bands stays so, since a new order would rewrite every chunk."""
    try:
        return np.array_equal(store.unit_ids(), as_ids(joined.ids))
    except Damaged:
        return False


def _damage(store: Store) -> list[str]:
    try:
        verify(store)
    except Damaged as error:
        return [f"it was damaged ({str(error).split('. ')[0]})"]
    return []


def _revisions(old: Manifest, new: Manifest, new_root: str) -> list[str]:
    labels = old["periods"]["labels"]
    if old["unit_ids"]["shape"] != new["unit_ids"]["shape"]:
        return [f"the units changed, from {old['unit_ids']['shape'][0]:,} to {new['unit_ids']['shape'][0]:,}"]
    reasons = []
    if list(array_entries(old["weights"])) != list(array_entries(new["weights"])):
        reasons.append("the weights changed")
    if old["groups"] != new["groups"]:
        reasons.append("the groups changed")
    if old["unit_ids"] != new["unit_ids"]:
        return [*reasons, "the units or their order changed"]
    if old.get("places") != new.get("places"):
        reasons.append("the units' coordinates were added or changed")
    if new["periods"]["labels"][: len(labels)] != labels:
        return [*reasons, "earlier periods were added, removed or renamed"]
    if changed := sorted(old["variables"].keys() ^ new["variables"].keys()):
        reasons.append(f"columns were added or removed ({', '.join(changed[:5])})")
    for name in (name for name in old["variables"] if name in new["variables"]):
        before, after = old["variables"][name], new["variables"][name]
        if before["levels"] != after["levels"] or before["array"]["path"] != after["array"]["path"]:
            reasons.append(f"the categories or the name of {name} changed")
        elif (row := _first_revised(*(StoredArray.of(new_root, v["array"]) for v in (before, after)))) is not None:
            reasons.append(f"old values of {name} were revised, from {labels[row]} on")
    return reasons


def _first_revised(before: StoredArray, after: StoredArray) -> int | None:
    """The first period of the first chunk that differs. Both arrays point at the new files."""
    n_periods, height = before.shape[0], before.chunk[0]
    full = n_periods // height
    if len(rows := np.flatnonzero((before.checksums[:full] != after.checksums[:full]).any(axis=1))):
        return int(rows[0]) * height
    try:
        # A chunk that has grown still fits its old checksum if its old periods are as they were.
        for units in blocks(before.shape[1], before.chunk[1]):
            before.cut(slice(full * height, n_periods), units).read()
    except Damaged:
        return full * height
    return None
