"""Decides whether a column holds numbers or text, and converts its cells.

The decision belongs to the whole column, which may be read in many batches. So each batch gives `ColumnEvidence`,
evidence merges, and `decide` turns the total into a `Reading` that every batch is converted with.

Arrow parses the numbers, but the decision is ours: pandas and Arrow infer a type batch by batch, take one stray word
to make a column text, and never doubt a separator (with thousands=",", pandas reads 1,5 as 15).
"""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from panelpipe.errors import InputError
from panelpipe.panel.ids import visible

MOST_LEVELS = 100_000

_MISSING_TEXT = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", ".")
_MISSING_NUMBER = (
    r"(?i)^(|n\.?/?a\.?|#n/?a|-?nan|nat|null|none|nil|missing|<na>|\\n|n\.d\.|\.+|\.[a-z]|…|[-–—]+|\?"
    r"|:( ?@?[a-z]{1,3})?|\(na\)|#(div/0!|value!|ref!|num!|null!|name\?|nv))$"
)
_UNIT_SIGN = r"[%$€£¥₹]"
_SPACERS = "[ '’]"
_BRACKETED = r"^\(([^$€£¥₹]+)\)$"
_SYMBOLS = r"[*†‡§#¹²³⁰-⁹ᵃ-ᶻ]+|\(\w{1,3}\)|\[\w{1,3}\]"
_FLAGGED = (
    rf"^(?P<number>[-+−]?\d[\d., ]*?%?) ?(?P<flag>{_SYMBOLS})$",
    r"^(?P<number>[-+−]?\d[\d., ]*[.,]\d+%?|[-+−]?\d[.,]\d+%?) ?(?P<flag>\pL[^\d,]*)$",
    r"^(?P<number>[-+−]?\d[\d ]*?%? |[-+−]?\d{3,})(?P<flag>[a-zA-Z]{1,3})$",
)
"""Any number with a symbol, a decimal with words, or a whole number with a few letters. 5a and 1st are categories."""


def _number_pattern(decimal: str, thousands: str) -> str:
    whole = (
        rf"\d+|[1-9]\d{{0,2}}(({thousands}\d{{3}})+|({_SPACERS}\d{{3}})+)|[1-9]\d?({thousands}\d\d)+{thousands}\d{{3}}"
    )
    return rf"(?i)^[+-]?((({whole})({decimal}\d*)?|{decimal}\d+)(e[+-]?\d+)?|inf(inity)?)$"


_NUMBER = {".": _number_pattern(r"\.", ","), ",": _number_pattern(",", r"\.")}
_DECIMAL_POINT_ONLY = r"^[+-]?((0|\d{4,})?\.|\d*\.(\d{0,2}|\d{4,})$|.*\..*[eE])"


@dataclass(frozen=True)
class ColumnEvidence:
    """What the cells of a column have shown so far."""

    n_numbers: int = 0
    n_others: int = 0
    other: str | None = None
    """A cell that is neither a number nor missing. It has no flag if any such cell has none."""
    against: dict[str, str] = field(default_factory=dict)
    """For each decimal mark that is ruled out, a number that rules it out."""
    doubtful: str | None = None
    """A number, such as 1,234, whose value depends on the decimal mark."""
    has_whole: bool = False
    """Whether some number has neither mark."""
    bracketed: str | None = None
    """A number in brackets, which may be negative, unreliable or a footnote's."""
    n_flagged: int = 0
    """How many of the others are numbers with a flag, as 6.5 e is."""
    flags: dict[str, str] = field(default_factory=dict)
    """Each flag, and a cell that has it."""
    signs: frozenset[str] = frozenset()
    """The per cent and currency signs on the numbers, with "" for a number that has none."""
    levels: frozenset[str] | None = frozenset()
    """The distinct cells of batches that hold text. None when there are too many."""
    all_levels: bool = True
    """False when a batch of plain numbers was left out of `levels`."""
    n_missing: int = 0
    categorical: bool = False
    """The user, or the column's type, says that it holds categories."""

    @property
    def n_words(self) -> int:
        return self.n_others - self.n_flagged

    def __or__(self, later: "ColumnEvidence") -> "ColumnEvidence":
        levels = None if self.levels is None or later.levels is None else self.levels | later.levels
        return ColumnEvidence(
            self.n_numbers + later.n_numbers,
            self.n_others + later.n_others,
            self.other if self.n_words else later.other or self.other,
            later.against | self.against,
            self.doubtful or later.doubtful,
            self.has_whole or later.has_whole,
            self.bracketed or later.bracketed,
            self.n_flagged + later.n_flagged,
            later.flags | self.flags,
            self.signs | later.signs,
            levels if levels is not None and len(levels) <= MOST_LEVELS else None,
            self.all_levels and later.all_levels,
            self.n_missing + later.n_missing,
            self.categorical or later.categorical,
        )


@dataclass(frozen=True)
class Reading:
    """How to convert a column: to float64 with NaN for missing, or to int32 codes into `levels` with -1."""

    decimal: str = "."
    na_values: tuple[str, ...] = ()
    levels: tuple[str, ...] | None = None
    brackets: str = "negative"

    def convert(self, cells: Any) -> NDArray[Any]:
        if self.levels is not None:
            codes = pc.index_in(as_text(cells), pa.array(self.levels, pa.string()))
            return np.asarray(codes.fill_null(-1), dtype=np.int32)
        if pa.types.is_decimal(cells.type):
            values = _floats(cells.cast(pa.string()))
        elif _is_numeric(cells.type):
            values = _floats(cells)
        else:
            values = self._parse(as_text(cells))
        codes = [float(mark) for mark in self.na_values if _is_float(mark)]
        return np.where(np.isin(values, codes), np.nan, values) if codes else values

    def _parse(self, text: Any) -> NDArray[Any]:
        if self.decimal == "." and (plain := _plain_floats(text)) is not None:
            return _floats(plain)
        text = _without_flags(_without_missing(text, self.na_values))[0]
        text = _bare(pc.replace_substring_regex(text, _BRACKETED, r"\1") if self.brackets == "positive" else text)
        text = pc.replace_substring_regex(text, f"{_SPACERS}|{',' if self.decimal == '.' else '[.]'}", "")
        return _floats(pc.replace_substring(text, ",", "."))


def examine(cells: Any, na_values: Sequence[str] = (), *, categorical: bool = False) -> ColumnEvidence:
    if categorical or pa.types.is_dictionary(cells.type):
        text, marks = as_text(cells), ("", *na_values)
        return ColumnEvidence(levels=_levels(text, marks), n_missing=_count_marks(text, marks), categorical=True)
    if _is_numeric(cells.type):
        n_missing = _count_missing(Reading(na_values=tuple(na_values)).convert(cells))
        return ColumnEvidence(len(cells) - n_missing, all_levels=n_missing == len(cells), n_missing=n_missing)
    text = as_text(cells)
    if (plain := _plain_floats(text)) is not None:
        marked = pc.is_in(text, pa.array(na_values, pa.string())) if na_values else False
        return _plain_evidence(text, _count_missing(_floats(pc.if_else(marked, None, plain))))
    present = _without_missing(text, na_values).drop_null()
    unflagged, flags = _without_flags(present)
    bare = _bare(unflagged)
    fits = {mark: pc.match_substring_regex(bare, pattern) for mark, pattern in _NUMBER.items()}
    numeric = pc.or_(fits["."], fits[","])
    flagged, has_mark = pc.and_(numeric, flags.is_valid()), pc.match_substring_regex(bare, "[.,]")
    n_numbers = numeric.true_count - flagged.true_count
    against = {mark: _first(present, pc.and_not(numeric, fit)) for mark, fit in fits.items()}
    not_zero = unflagged.filter(pc.and_(numeric, pc.match_substring_regex(unflagged, "[1-9]")))
    signs = pc.extract_regex(not_zero, f"(?P<sign>{_UNIT_SIGN})").flatten()[0].fill_null("")
    has_text = n_numbers < len(present) or not n_numbers
    distinct = flags.filter(flagged).unique()
    return ColumnEvidence(
        n_numbers=n_numbers,
        n_others=len(present) - n_numbers,
        other=_first(present, pc.invert(numeric)) or _first(present, flagged),
        has_whole=pc.and_not(numeric, has_mark).true_count > 0,
        bracketed=_first(present, pc.and_(numeric, pc.match_substring_regex(present, _BRACKETED))),
        n_flagged=flagged.true_count,
        flags=dict(zip(distinct.to_pylist(), present.take(pc.index_in(distinct, flags)).to_pylist(), strict=True)),
        against={mark: cell for mark, cell in against.items() if cell},
        doubtful=_first(present, pc.and_(pc.and_(fits["."], fits[","]), has_mark)),
        signs=frozenset(signs.unique().to_pylist()),
        levels=_levels(text, (*_MISSING_TEXT, *na_values)) if has_text else frozenset(),
        all_levels=has_text,
        n_missing=len(text) - len(present) if n_numbers else _count_marks(text, (*_MISSING_TEXT, *na_values)),
    )


def decide(
    evidence: ColumnEvidence, name: str, options: Any, usual_decimal: str | None, *, may_be_counts: bool = False
) -> Reading:
    """`usual_decimal` is the mark that the rest of the table uses, or None when the table does not tell.

    In a column that `may_be_counts`, 1.512 beside 987 is in doubt. Among distances it is ordinary.
    """
    reading = Reading(na_values=tuple(options.get("na_values", ())), brackets=options.get("brackets", "negative"))
    if evidence.categorical or _is_mostly_text(evidence):
        if evidence.levels is None:
            raise InputError(f"Column {name!r} holds more than {MOST_LEVELS:,} different texts, too many categories.")
        if not evidence.categorical:
            _check_not_figures(evidence.levels, name)
            _check_spellings(evidence.levels, name)
        if evidence.all_levels:
            return replace(reading, levels=tuple(sorted(evidence.levels)))
    if evidence.categorical:
        raise InputError(f"Column {name!r} holds categories in one file and numbers in another. Give --categorical.")
    _check_marks(evidence, name, options)
    possible = [mark for mark in options.get("decimal", ".,") if mark not in evidence.against]
    if not possible:
        cells = " and ".join(repr(cell) for cell in evidence.against.values())
        problem = (
            f"against --decimal {options['decimal']!r}" if "decimal" in options else "with different decimal marks"
        )
        raise InputError(f"Column {name!r} holds {cells}, {problem}. Write its numbers in one way.")
    if len(possible) == 1 or evidence.doubtful is None:
        return replace(reading, decimal=possible[0])
    if usual_decimal is not None:
        return replace(reading, decimal=usual_decimal)
    if "." in evidence.doubtful and options.get("delimiter") != ";" and not (may_be_counts and evidence.has_whole):
        return reading
    raise InputError(
        f"In column {name!r}, {evidence.doubtful!r} may have a decimal mark or a thousands separator. "
        "Say which mark is the decimal one with --decimal '.' or --decimal ','."
    )


def _check_marks(evidence: ColumnEvidence, name: str, options: Any) -> None:
    """Stops at whatever is in a column of numbers, or on them, that the options have not explained."""
    categories = f"or, if the column holds categories, give --categorical {name!r}."
    if evidence.n_words:
        raise InputError(
            f"Column {name!r} mixes numbers with text such as {evidence.other!r}. Correct the cell; or, if it marks a "
            f"missing value, give --na-values {evidence.other!r}; {categories}"
        )
    if unknown := sorted(evidence.flags.keys() - options.get("flags", ())):
        listed = ",".join([*options.get("flags", ()), *unknown[:20]])
        raise InputError(
            f"Column {name!r} has flags on its numbers, as in {evidence.flags[unknown[0]]!r}. If they do not change "
            f"the values, read the numbers without them with --flags {listed!r}; {categories}"
        )
    if evidence.bracketed and "brackets" not in options:
        raise InputError(
            f"Column {name!r} holds {evidence.bracketed!r}. If that points to a footnote in place of a value, give "
            f"--na-values {evidence.bracketed!r}; if brackets mean a minus, --brackets negative; if they mark an "
            "uncertain value, --brackets positive."
        )
    if len(evidence.signs) > 1:
        signs = " and ".join(sorted(sign or "no sign" for sign in evidence.signs))
        raise InputError(f"Column {name!r} mixes numbers with {signs}. Write them all in one unit.")


def decimal_in_use(columns: Sequence[Any]) -> str | None:
    """The decimal mark of a table, when some of these columns prove one and none proves the other."""
    examined = [examine(cells) for cells in columns]
    ruled_out = {mark for evidence in examined if not evidence.n_words for mark in evidence.against}
    return {frozenset("."): ",", frozenset(","): "."}.get(frozenset(ruled_out))


def as_text(cells: Any) -> Any:
    """Cells as trimmed Arrow strings. Whole floats lose their ".0", and midnight its time."""
    if pa.types.is_dictionary(cells.type):
        return as_text(cells.dictionary).take(cells.indices)
    if pa.types.is_floating(cells.type) or pa.types.is_timestamp(cells.type) or pa.types.is_decimal(cells.type):
        coded = cells.dictionary_encode()
        return pa.array([cell_text(cell) for cell in coded.dictionary.to_pylist()], pa.string()).take(coded.indices)
    try:
        return visible(cells.cast(pa.string()))
    except pa.ArrowException:
        raise InputError(f"Cells of type {cells.type} are neither numbers nor text.") from None


def cell_text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    if cell is None or type(cell).__name__ in ("NAType", "NaTType") or np.any(cell != cell):
        return ""
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex):
        whole = abs(cell) < 1e19 and cell == int(cell)  # type: ignore[arg-type,call-overload]
        return str(int(cell) if whole else cell)  # type: ignore[call-overload]
    return str(cell)


def from_objects(cells: Sequence[Any]) -> Any:
    """A column of Python objects, as a spreadsheet or an object column holds them."""
    cells = [None if isinstance(cell, str) and not cell else cell for cell in cells]
    kinds = set(map(type, cells)) - {type(None)}
    if len(kinds) == 1 or kinds <= {int, float}:  # among dates, Arrow would take a number for one
        with suppress(pa.ArrowException, OverflowError, TypeError, ValueError):
            return pa.array(cells, from_pandas=True)
    texts = [cell_text(cell) for cell in cells]
    # A true float among text takes a fourth decimal, so that its point cannot pass for a thousands separator.
    padded = (t + "0" if isinstance(c, float) and t[-4:-3] == "." else t for c, t in zip(cells, texts, strict=True))
    return pa.array(padded, pa.string())


def _is_mostly_text(evidence: ColumnEvidence) -> bool:
    """By cells and by distinct cells, so that figures that are mostly withheld, as (D), do not pass for categories."""
    n_figures = evidence.n_numbers + evidence.n_flagged
    if evidence.n_words <= n_figures:
        return False
    if not (n_figures and evidence.levels):
        return True
    distinct = examine(pa.array(evidence.levels, pa.string()))
    return distinct.n_words >= distinct.n_numbers + distinct.n_flagged


def _check_not_figures(levels: frozenset[str], name: str) -> None:
    """Many different decimals, in whatever wrapping, are measurements."""
    figures = sorted(level for level in levels if re.search(r"(?<![\w.,])\d+(,\d{3})*[.,]\d+(?![.,]?\d)", level))
    if len(figures) > max(10, len(levels) / 2):
        raise InputError(
            f"Column {name!r} holds numbers within text, such as {figures[0]!r}. Keep only the numbers; or, if the "
            f"column holds categories, give --categorical {name!r}."
        )


def _check_spellings(levels: frozenset[str], name: str) -> None:
    spellings: dict[str, str] = {}
    for level in sorted(levels):
        key = " ".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
        if (other := spellings.setdefault(key, level)) != level:
            raise InputError(
                f"Column {name!r} holds both {other!r} and {level!r}. Write one category in one way or, if they are "
                f"two, give --categorical {name!r}."
            )


def _is_numeric(kind: Any) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal, pa.types.is_null)
    return any(test(kind) for test in tests)


def _is_float(text: str) -> bool:
    return _plain_floats(pa.array([text])) is not None


def _floats(cells: Any) -> NDArray[Any]:
    return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _plain_floats(text: Any) -> Any:
    try:
        text[:64].cast(pa.float64())  # a cast that fails on many cells is slow, so most failures are met here
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _plain_evidence(text: Any, n_missing: int) -> ColumnEvidence:
    dotted = text[:64].filter(pc.match_substring(text[:64], "."))
    proof = _first(dotted, pc.match_substring_regex(dotted, _DECIMAL_POINT_ONLY))
    if proof is None:
        dotted = text.filter(pc.match_substring(text, "."))
        proof = _first(dotted, pc.match_substring_regex(dotted, _DECIMAL_POINT_ONLY))
    return ColumnEvidence(
        n_numbers=len(text) - n_missing,
        n_missing=n_missing,
        against={",": proof} if proof else {},
        doubtful=dotted[0].as_py() if len(dotted) else None,
        has_whole=len(dotted) < len(text) - n_missing,
        signs=frozenset([""] if pc.any(pc.match_substring_regex(text[:4096], "[1-9]")).as_py() else []),
        all_levels=text.null_count == len(text),
    )


def _without_missing(text: Any, na_values: Sequence[str]) -> Any:
    marked = pc.or_(pc.match_substring_regex(text, _MISSING_NUMBER), pc.is_in(text, pa.array(na_values, pa.string())))
    return pc.if_else(marked, None, text)


def _without_flags(text: Any) -> tuple[Any, Any]:
    """The cells, and the flag that each had or null."""
    flags = pa.nulls(len(text), text.type)
    if pc.any(pc.match_substring_regex(text, r"^[-+−]?\d.*[^\d%]$")).as_py():
        for pattern in _FLAGGED:
            number, flag = pc.extract_regex(text, pattern).flatten()
            text, flags = pc.coalesce(pc.utf8_rtrim(number, " "), text), pc.coalesce(flags, flag)
    return text, flags


def _bare(text: Any) -> Any:
    """Without per cent and currency signs, and with a plain minus for a typographic one or an accountant's brackets."""
    if not pc.any(pc.match_substring_regex(text, f"{_UNIT_SIGN}|^[(−–]|-$")).as_py():
        return text
    text = pc.replace_substring_regex(text, f"{_SPACERS}*{_UNIT_SIGN}{_SPACERS}*", "", max_replacements=1)
    return pc.replace_substring_regex(text, r"^(?:\((.*)\)|[−–](.*)|(.*\d)-)$", r"-\1\2\3")


def _count_missing(values: NDArray[Any]) -> int:
    return len(values) - int(np.count_nonzero(np.isfinite(values)))


def _count_marks(text: Any, marks: Sequence[str]) -> int:
    return int(text.null_count + pc.is_in(text, pa.array(marks, pa.string())).true_count)


def _levels(text: Any, missing: Sequence[str]) -> frozenset[str] | None:
    distinct = text.unique().drop_null()
    return frozenset(distinct.to_pylist()).difference(missing) if len(distinct) <= MOST_LEVELS else None


def _first(cells: Any, where: Any) -> str | None:
    place = pc.index(where, True).as_py()
    return None if place < 0 else str(cells[place].as_py())
