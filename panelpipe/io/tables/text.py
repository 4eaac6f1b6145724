"""Delimited text: its encoding, delimiter and header, and its rows in memory or in blocks."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import IO, Any

import pyarrow as pa
import pyarrow.csv

from panelpipe.errors import InputError
from panelpipe.io.tables.columns import decimal_in_use
from panelpipe.io.tables.options import TableOptions
from panelpipe.io.tables.table import (
    SAMPLE_ROWS,
    Batch,
    Part,
    Table,
    column_names,
    filled,
    find_header,
    footnote_rows,
    table_of_rows,
    text_array,
    title_note,
)
from panelpipe.runtime import files

SMALL_BYTES = 2**21
"""A file within this is parsed in Python, which forgives more. Of a larger one, this much settles the layout."""
BLOCK_BYTES = 2**25
MOST_ODD_BYTES = 2**28

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


def open_text(url: str, name: str, options: TableOptions, header: bool, expected: Collection[str]) -> Table:
    packing = files.compression(url)
    with files.open_file(url, packing) as file:
        head = file.read(SMALL_BYTES + 1)
    whole = len(head) <= SMALL_BYTES
    text, encoding, notes = decode(head, name, options.get("encoding"), whole=whole)
    declared = re.match(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', text)
    text = text[declared.end() :] if declared else text
    delimiter = options.get("delimiter") or (declared[1] if declared else _find_delimiter(text, whole))
    delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    if len(delimiter) != 1:
        raise InputError(f"--delimiter takes one character, 'tab' or 'space', not {delimiter!r}.")
    sample = list(islice(_rows(text, delimiter), SAMPLE_ROWS))
    start = find_header(sample, name, options, expected)
    if not whole and (oddity := _oddity(text, delimiter, sample[start:-1], "" if packing else _tail(url, encoding))):
        with files.open_file(url, packing) as file:
            content = file.read(MOST_ODD_BYTES + 1)
        if len(content) > MOST_ODD_BYTES:
            raise InputError(
                f"{name} has {oddity}, which is read in files of up to {MOST_ODD_BYTES >> 20} MB. "
                "Save it as plain CSV or as Parquet."
            )
        text, _, notes = decode(content, name, options.get("encoding"))
        text, whole = text[declared.end() :] if declared else text, True
    if whole:
        _check_quotes(text, delimiter, name)
        table = table_of_rows(list(_rows(text, delimiter)), name, options, header, expected, text=True)
    else:
        names = column_names(sample[start] if header else range(len(sample[start])))
        first = TextPart(url, name, packing, encoding, delimiter, tuple(names), start + header)
        n_bytes = files.size(url) * (8 if packing else 1)
        n_rows = n_bytes * max(text.count("\n"), text.count("\r")) // len(head)
        table = Table(name, names, _cut(first, head, n_bytes), n_rows, title_note(sample, start, name))
    body = [row for row in sample[start + 1 : None if whole else -1] if len(row) >= len(sample[start])]
    return replace(
        table,
        notes=notes + table.notes,
        delimiter=delimiter,
        header_in_cells=not header,
        decimal=lambda: decimal_in_use([text_array(cells) for cells in islice(zip(*body, strict=False), 200)]),
    )


def decode(raw: bytes, name: str, encoding: str | None, *, whole: bool = True) -> tuple[str, str, list[str]]:
    """The text, its encoding and any notes. A byte-order mark or valid UTF-8 outranks the `encoding` asked for."""
    marked = next((codec for mark, codec in _MARKS.items() if raw.startswith(mark)), None)
    stated = marked or encoding
    if not stated and raw[:400].count(0) * 4 > len(raw[:400]):
        candidates = ["utf-16-le" if raw[1:400:2].count(0) > raw[0:400:2].count(0) else "utf-16-be"]
    elif not stated:
        candidates = ["utf-8", "cp1252", "latin-1"]
    else:  # one option serves all the files of a run, and text in a code page is next to never valid UTF-8
        candidates = [stated] if marked or raw.isascii() or b"\0" in raw else ["utf-8", stated]
    for candidate in candidates:
        try:
            text = codecs.getincrementaldecoder(candidate)().decode(raw, final=whole)
        except LookupError:
            raise InputError(f"--encoding {candidate!r} is unknown. Examples are utf-8, cp1250 and gbk.") from None
        except UnicodeError:
            if not stated and candidate == "utf-8":
                _check_not_utf8(raw, name)
            continue
        if "\0" in text:
            break
        guessed = not stated and not candidate.startswith("utf")
        notes = [f"{name} is not UTF-8 and was read as {candidate}; --encoding names another."] if guessed else []
        return text.lstrip("\ufeff").rstrip("\x1a"), candidate, notes
    else:
        if stated:
            raise InputError(f"{name} is not valid {stated}. Give its encoding with --encoding.")
    raise InputError(f"{name} is not a table in a format that panelpipe reads, or it is damaged.")


@contextmanager
def doubting_encoding(notes: Sequence[str]) -> Iterator[None]:
    """Names that fail to match may have been garbled, so an error repeats any note of a guessed encoding."""
    try:
        yield
    except InputError as error:
        if guess := next((note for note in notes if "--encoding" in note), None):
            raise InputError(f"{error} {guess}") from None
        raise


def _check_not_utf8(raw: bytes, name: str) -> None:
    """UTF-8 with a stray byte must not be read in a code page, which would garble every other accent."""
    text = raw.decode(errors="replace")
    stray = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", errors="ignore")) >= 2 * stray:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise InputError(f"Line {line} of {name} is not UTF-8, though other text is. Correct it, or give --encoding.")


def _rows(text: str, delimiter: str) -> Iterator[list[str]]:
    lines: Any = io.StringIO(text, newline="")
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _check_quotes(text: str, delimiter: str, name: str) -> None:
    """A quote that is never closed would swallow the rows after it."""
    if text.count('"') % 2:
        for number, row in enumerate(_rows(text + "\n", delimiter), 1):
            if row and row[-1].endswith("\n"):
                raise InputError(f"Row {number} of {name} opens a quote that is never closed.")


def _find_delimiter(text: str, whole: bool) -> str:
    """The one that cuts most rows into equally many cells. A comma loses a tie, since it may be a decimal mark.

    `csv.Sniffer` gives up at a title row, and takes the comma when a header such as "y, 2020;x, 2020" has one.
    """
    shares, text = {}, text if whole else text.rpartition("\n")[0] or text
    for delimiter in "\t;|, ":
        try:
            widths = [len(row) for row in islice(_rows(text, delimiter), SAMPLE_ROWS) if "".join(row).strip()]
        except csv.Error:
            continue
        width, count = Counter(reversed(widths)).most_common(1)[0] if widths else (0, 0)
        if width > 1 and 2 * count >= len(widths):
            shares[delimiter] = count / len(widths)
    if len(shares) > 1:
        shares.pop(" ", None)
    if shares:
        return max(shares, key=shares.__getitem__)
    return max(",\t;|", key=text[:10_000].count)


def _oddity(text: str, delimiter: str, rows: list[list[str]], tail: str) -> str | None:
    """What keeps a large file from Arrow's parser, if anything does."""
    if len({len(row) for row in rows if filled(row)}) > 1:
        return "rows of different lengths"
    if rows and any("\n" in cell or "\r" in cell for cell in rows[0]):
        return "a line break within its header"
    if f'{delimiter} "' in text[:2000] or (delimiter == " " and re.search(r"  |\t|^ | \r?$", text, re.MULTILINE)):
        return "cells padded with spaces"
    ending = {number: row for number, row in enumerate(_rows(tail, delimiter)) if number and filled(row)}
    return "a footnote" if rows and footnote_rows(ending, rows[0]) else None


def _tail(url: str, encoding: str) -> str:
    """The last lines, without their quotes if they may begin inside one."""
    with files.open_file(url) as file:
        file.seek(max(files.size(url) - 2**14, 0))
        raw = file.read().replace(b"\0", b"").partition(b"\n")[2]
    text = raw.decode("latin-1" if b"\0" in " ".encode(encoding) else encoding, errors="ignore")
    return text.replace('"', "") if text.count('"') % 2 else text


def _cut(first: "TextPart", head: bytes, n_bytes: int) -> list[Part]:
    if first.packing or codecs.lookup(first.encoding).name.startswith(("utf-16", "utf-32")) or b"\n" not in head:
        return [first]
    return [
        replace(first, span=(start, start + BLOCK_BYTES), skip=0 if start else first.skip)
        for start in range(0, n_bytes, BLOCK_BYTES)
    ]


class CutInsideQuotes(InputError):
    """A block may begin or end inside a quoted cell, so the file must be read from end to end: see `uncut`."""


@dataclass(frozen=True)
class TextPart:
    url: str
    name: str
    packing: str | None
    encoding: str
    delimiter: str
    names: tuple[str, ...]
    skip: int
    span: tuple[int, int] | None = None
    """The part holds the lines that begin within these bytes. Without a span it is the whole file."""

    def uncut(self) -> "TextPart | None":
        return None if self.span and self.span[0] else replace(self, span=None)

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        with files.reading(self.name), files.open_file(self.url, self.packing) as file:
            for block in self._blocks(file):
                yield self._parse(*block, columns)

    def _blocks(self, file: IO[bytes]) -> Iterator[tuple[bytes, int]]:
        """Whole rows in UTF-8, each block with the number of rows to skip."""
        if self.span is None:
            text, skip = io.TextIOWrapper(file, self.encoding), self.skip
            while lines := text.read(BLOCK_BYTES) + text.readline():
                if lines.count('"') % 2:
                    lines += self._to_closing_quote(text)
                yield lines.encode(), skip
                skip = 0
            return
        start, stop = self.span
        if start:
            file.seek(start - 1)
            file.readline()
        if file.tell() < stop and (block := file.read(stop - file.tell())):
            block += b"" if block.endswith(b"\n") else file.readline()
            if b'"' in block and block.count(b'"') % 2:
                raise CutInsideQuotes(f"{self.name} has a quote that is never closed.")
            yield block if self.encoding.startswith("utf-8") else block.decode(self.encoding).encode(), self.skip

    def _to_closing_quote(self, text: IO[str]) -> str:
        lines = []
        for line in islice(iter(text.readline, ""), 10_000):
            lines.append(line)
            if line.count('"') % 2:
                return "".join(lines)
        raise InputError(f"{self.name} has a quote that is never closed.")

    def _parse(self, block: bytes, skip: int, columns: Sequence[str]) -> Batch:
        try:
            table = pa.csv.read_csv(
                pa.BufferReader(block),
                pa.csv.ReadOptions(
                    use_threads=False, block_size=len(block) + 1, skip_rows=skip, column_names=self.names
                ),
                pa.csv.ParseOptions(
                    delimiter=self.delimiter, newlines_in_values=True, invalid_row_handler=self._if_blank
                ),
                pa.csv.ConvertOptions(
                    column_types=dict.fromkeys(columns, pa.string()),
                    include_columns=list(columns),
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid as error:
            remedy = "Give its --encoding." if "UTF8" in str(error) else "Look for a stray delimiter or quote there."
            kind = InputError if self.span is None or "UTF8" in str(error) else CutInsideQuotes
            raise kind(f"Cannot read {self.name}: {str(error)[:300]}. {remedy}") from None
        return {name: table[name].combine_chunks() for name in columns}

    def _if_blank(self, row: Any) -> str:
        return "error" if row.text.strip(f" \t\x1a{self.delimiter}") else "skip"
