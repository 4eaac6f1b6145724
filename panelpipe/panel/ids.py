"""Unit ids: their text form, their order, and the matching of two sets of them.

An array of ids holds text, or integers that stand for their plain decimal text. Every function takes both.
"""

import unicodedata
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from panelpipe.errors import InputError
from panelpipe.panel.arrays import Array

EXAMPLES = 5
_NARROW = str.maketrans("０１２３４５６７８９．，＋－％", "0123456789.,+-%")
_PIECE = 2**19
_WHOLE_NUMBER = r"^\+?(-?)0*(\d+?)(?:\.0*)?$"


def as_ids(values: Any) -> Array:
    """Ids as an object array of text. The numbers 9001.0 and 9001 give "9001", text is stripped, missing gives ""."""
    return as_arrow(values).to_numpy(zero_copy_only=False)


def as_arrow(values: Any) -> pa.Array:
    """The ids of `as_ids` in an Arrow array, which costs no Python object for each."""
    try:
        array = values if isinstance(values, pa.Array | pa.ChunkedArray) else pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        array = pa.array([_one_id(value) for value in values])
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if pa.types.is_dictionary(array.type):
        return as_arrow(array.dictionary).take(array.indices).fill_null("")
    if pa.types.is_floating(array.type):
        array = _floats_as_ids(array)
    elif pa.types.is_nested(array.type) or pa.types.is_decimal(array.type) or pa.types.is_boolean(array.type):
        array = pa.array([_one_id(value) for value in array.to_pylist()], pa.large_string())
    try:
        return visible(array.cast(pa.large_string())).fill_null("")
    except pa.ArrowException as error:
        raise InputError(f"Unit ids must be text or numbers; these are {array.type}. Convert them to text.") from error


def visible(text: pa.Array) -> pa.Array:
    """Text as it looks: trimmed, with plain spaces and digits, nothing invisible, and accents on their letters."""
    if pc.string_is_ascii(text).false_count:
        coded = text.dictionary_encode()
        plain = pc.replace_substring_regex(coded.dictionary, r"\p{Cf}", "")
        plain = pc.replace_substring_regex(plain, r"\p{Zs}", " ")
        if pc.match_substring_regex(plain, r"[\pM\x{1100}-\x{11ff}０-９]").true_count:
            cells = (unicodedata.normalize("NFC", cell).translate(_NARROW) for cell in plain.to_pylist())
            plain = pa.array(cells, text.type)
        text = plain.take(coded.indices)
    return pc.utf8_trim_whitespace(text)


def _floats_as_ids(array: pa.Array) -> pa.Array:
    numbers = array.to_numpy(zero_copy_only=False)
    present = ~np.isnan(numbers)
    exact_below = 2.0 ** (np.finfo(numbers.dtype).nmant + 1)
    if (rounded := present & (np.abs(numbers) > exact_below)).any():
        raise InputError(
            f"The id {numbers[rounded][0]:.17g} is stored as a floating-point number, which is too short to keep its "
            "last digits. Store the ids as text or as integers."
        )
    if (numbers[present] == np.floor(numbers[present])).all():
        return pa.array(np.where(present, numbers, 0).astype(np.int64), mask=~present)
    return pa.array([_one_id(number) for number in numbers], pa.large_string())


def _one_id(value: Any) -> str:
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(int(value)) if float(value).is_integer() else str(value)
    return str(tuple(value)) if isinstance(value, list) else str(value)


def compact(values: Any) -> Any:
    """Ids as an int64 array when that loses nothing of their text, and otherwise as Arrow text."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "iu" and np.can_cast(dtype, np.int64):
        return np.asarray(values, dtype=np.int64)
    text = as_arrow(values)
    if not pc.all(pc.ascii_is_decimal(text)).as_py():
        return text
    lengths = pc.binary_length(text).to_numpy()
    if lengths.max() > 18 or ((lengths > 1) & pc.starts_with(text, "0").to_numpy(zero_copy_only=False)).any():
        return text
    return text.cast(pa.int64()).to_numpy()


def encode(*columns: Any) -> tuple[list[Array], Array]:
    """Codes for each column into the distinct ids of them all, and those ids."""
    parts = [compact(piece) for column in columns for piece in pieces(column)]
    ends = np.cumsum([len(column) for column in columns])[:-1]
    release_memory()
    if all(isinstance(part, np.ndarray) for part in parts):
        low, high = min((part.min() for part in parts), default=-1), max((part.max() for part in parts), default=0)
        if low >= 0 and high < 4 * sum(map(len, parts)):
            # 47 ms for four million ids, against 320 with the hash table of Arrow or pandas.
            seen = np.zeros(high + 1, bool)
            for part in parts:
                seen[part] = True
            code_of = np.cumsum(seen, dtype=np.int32) - 1
            return np.split(np.concatenate([code_of[part] for part in parts]), ends), np.flatnonzero(seen)
        joined = pa.chunked_array(parts, pa.int64())
    else:
        joined = pa.chunked_array([as_arrow(part) if isinstance(part, np.ndarray) else part for part in parts])
    encoded = joined.dictionary_encode()
    del parts, joined
    release_memory()
    encoded = encoded.combine_chunks()
    return np.split(encoded.indices.to_numpy(), ends), encoded.dictionary.to_numpy(zero_copy_only=False)


def pieces(column: Any) -> list[Any]:
    """A long column in slices, so that the copies made on the way to its ids stay small."""
    rows = getattr(column, "iloc", column)
    return [rows[start : start + _PIECE] for start in range(0, len(column), _PIECE)]


def release_memory() -> None:
    """Arrow keeps the memory that it has freed, where NumPy cannot reuse it."""
    pa.default_memory_pool().release_unused()


def as_integers(ids: Any) -> Array | None:
    """The ids as int64 when every one is a whole number, such as 09001 or 9001.0."""
    held = compact(ids)
    if isinstance(held, np.ndarray):
        return held
    if not pc.all(pc.match_substring_regex(held, _WHOLE_NUMBER), min_count=0).as_py():
        return None
    try:
        return _number_keys(held).cast(pa.int64()).to_numpy()
    except pa.ArrowInvalid:
        return None


def ascending(ids: Any) -> Array:
    """The order that sorts the ids: as numbers when all are integers, and otherwise as text."""
    held = compact(ids)
    if isinstance(held, np.ndarray):
        return np.argsort(held, kind="stable")
    numbers = as_integers(held)
    keys = {"text": held} if numbers is None else {"number": numbers, "text": held}
    return pc.sort_indices(pa.table(keys), [(key, "ascending") for key in keys]).to_numpy().astype(np.intp)


def examples(ids: Any) -> str:
    """The first few ids, quoted, for a message."""
    shown = ", ".join(repr(text if len(text) <= 40 else text[:40] + "...") for text in as_ids(ids[:EXAMPLES]))
    return shown + (", ..." if len(ids) > EXAMPLES else "")


@dataclass(frozen=True, eq=False)
class Match:
    positions: Array
    """For each id that was looked up, its position among the known ids, or -1."""
    as_numbers: tuple[str, str] | None = None
    """A (looked-up, known) pair that matches only as numbers, when there is one."""


def match(ids: Any, known: Any) -> Match:
    """Find distinct ids among distinct known ones: as text, or without spaces or as numbers if that is one-to-one."""
    ids, known = compact(ids), compact(known)
    if isinstance(ids, np.ndarray) and isinstance(known, np.ndarray):
        return Match(np.arange(len(ids)) if np.array_equal(ids, known) else _find(pa.array(ids), pa.array(known)))
    ids, known = as_arrow(ids), as_arrow(known)
    exact = _find(ids, known)
    if (exact >= 0).all():
        return Match(exact)
    # Tables pad short Chinese names with a space in the middle, and hands type two spaces for one.
    close, close_known = (pc.replace_substring(text, " ", "") for text in (ids, known))
    if len(close.unique()) == len(ids) and len(close_known.unique()) == len(known):
        ids, known, exact = close, close_known, _find(close, close_known)
    keys, known_keys = _number_keys(ids), _number_keys(known)
    loose = _find(keys, known_keys)
    gained = np.flatnonzero((exact < 0) & (loose >= 0))
    if not len(gained):
        return Match(exact)
    for text, numbers in ((ids, keys), (known, known_keys)):
        first = _find(numbers, numbers)
        if len(twins := np.flatnonzero(first != np.arange(len(first)))):
            raise InputError(
                f"The ids {ids[gained[0]].as_py()!r} and {known[loose[gained[0]]].as_py()!r} match only as numbers, "
                f"but as numbers {text[first[twins[0]]].as_py()!r} and {text[twins[0]].as_py()!r} would be one unit. "
                "Write each id in one way, in the data and in the weights."
            )
    return Match(loose, (ids[gained[0]].as_py(), known[loose[gained[0]]].as_py()))


def look_alikes(ids: Array) -> Array:
    """The ids that differ from another only in case, spaces, leading zeros or a final point, side by side."""
    keys = pc.replace_substring_regex(pc.utf8_lower(_number_keys(as_arrow(ids))), r" |\.$", "")
    first = _find(keys, keys)
    shared = np.flatnonzero(np.bincount(first, minlength=1)[first] > 1)
    return ids[shared[np.argsort(first[shared], kind="stable")]]


def near_matches(ids: Array, others: Array) -> list[tuple[str, str]]:
    """A few pairs from two sets of unmatched ids that look like two spellings of one."""

    def folded(text: str) -> str:
        return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text).casefold()))[:60]

    candidates = {folded(text): text for text in as_ids(others[:5000])}
    pairs = []
    for text in as_ids(ids[:20]):
        key = folded(text)
        # Numbers that differ by a digit are different units, however alike they look.
        near = [key] if key in candidates else [] if key.isdigit() else get_close_matches(key, candidates, 1, 0.8)
        pairs += [(text, candidates[spelling]) for spelling in near]
    return pairs[:EXAMPLES]


def _number_keys(text: pa.Array) -> pa.Array:
    """Whole numbers in their shortest form, and other text as it is. R writes the id 100000 as 1e+05."""
    if pc.any(by_r := pc.match_substring_regex(text, r"^[1-9](\.\d+)?e\+(0[5-9]|1[0-4])$")).as_py():
        text = pc.replace_with_mask(text, by_r, as_arrow(text.filter(by_r).cast(pa.float64())))
    return pc.replace_substring_regex(text, _WHOLE_NUMBER, r"\1\2")


def _find(values: pa.Array, known: pa.Array) -> Array:
    return pc.index_in(values, value_set=known).fill_null(-1).to_numpy()
