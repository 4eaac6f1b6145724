"""Puts period labels in order of time, and finds where they skip.

`pandas.to_datetime` cannot do this. It takes 01/02/2020 for January without a doubt and Jan-20 for a day of the year 1,
and it refuses 2019-20, 202001, 2020m1 and 2020-W05.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, Self

import numpy as np

from panelpipe.errors import InputError
from panelpipe.panel.arrays import Array

MOST_PERIODS = 500_000

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_PER_YEAR = {
    **dict.fromkeys(("q", "quarter", "qtr", "quartal", "t", "trim", "trimestre", "k"), 4),
    **dict.fromkeys(("m", "month", "月", "월"), 12),
    **dict.fromkeys(("h", "s", "sem", "semester", "semestre"), 2),
}
_RESPELT = {
    "[–−]": "-",
    r"^(\d{4}) ?[年년] ?(\d+) ?[月월] ?(\d+) ?[日일]$": r"\1-\2-\3",
    r"^(\d{4}) ?[年년] ?(\d+) ?[月월]份?$": r"\1m\2",
    r"^(\d{4}) ?[年년] ?第?(\d) ?(季度?|四半期|분기)$": r"\1q\2",
    r"^(\d+) ?[月월] (\d{4})$": r"\2m\1",
    r"^t$": "t0",
}
_QUARTERS = {"i": "1", "ii": "2", "iii": "3", "iv": "4", "一": "1", "二": "2", "三": "3", "四": "4"}
_CLOCK = r"(?:[ t_,]+(\d{1,2}):(\d\d)(?::(\d\d)(\.\d+)?)? ?(am|pm)? ?(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"


@dataclass(frozen=True)
class Periods:
    labels: tuple[str, ...]
    """In order of time."""
    steps: tuple[int, ...]
    """Each period's place on a scale on which evenly spaced periods are equally far apart."""
    dropped: tuple[int, ...] = ()
    """The steps of periods that were taken out."""

    @classmethod
    def counting(cls, n_periods: int) -> Self:
        return cls(tuple(map(str, range(n_periods))), tuple(range(n_periods)))

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, kept: Array) -> Self:
        steps = tuple(self.steps[place] for place in kept)
        dropped = sorted({*self.dropped, *self.steps}.difference(steps))
        return type(self)(tuple(self.labels[place] for place in kept), steps, tuple(dropped))

    def between(self, span: str) -> slice:
        """The periods of FIRST:LAST, both included. Either may be left out, and one label alone is one period."""
        splits = [(span[:at], span[at + 1 :]) for at, mark in enumerate(span) if mark == ":"] + [(span, span)]
        for first, last in splits:  # a label may have a colon of its own
            start, stop = self._bound(first.strip(), "left"), self._bound(last.strip(), "right")
            if start is not None and stop is not None and start < stop:
                return slice(start, stop)
        raise InputError(
            f"--periods {span!r} names no periods of the data. Write FIRST:LAST as the data's labels are written; they "
            f"run from {self.labels[0]} to {self.labels[-1]}."
        )

    def _bound(self, label: str, side: Literal["left", "right"]) -> int | None:
        """A number need not be among the labels, if they are numbers too."""
        if not label:
            return 0 if side == "left" else len(self)
        if label in self.labels:
            return self.labels.index(label) + (side == "right")
        try:
            numbers = np.array([*self.labels, label], dtype=np.float64)
        except ValueError:
            return None
        comparable = (np.diff(numbers[:-1]) > 0).all() and len(label) in map(len, self.labels)
        return int(np.searchsorted(numbers[:-1], numbers[-1], side)) if comparable else None

    def gap(self) -> str | None:
        steps = np.array(self.steps, dtype=object)
        spacing = np.diff(steps)
        if len(wide := np.flatnonzero(np.diff(np.searchsorted(np.array(self.dropped, dtype=object), steps)))):
            return f"Periods between {self.labels[wide[0]]} and {self.labels[wide[0] + 1]} were dropped."
        if not len(spacing) or not len(wide := np.flatnonzero(spacing != spacing.min())):
            return None
        skip, usual = (" to ".join(self.labels[at : at + 2]) for at in (wide[0], spacing.argmin()))
        return f"The periods are not evenly spaced: the step from {skip} is longer than that from {usual}."


def parse_periods(
    labels: Sequence[str], column: str, date_order: str | None = None, *, in_order: bool = False
) -> tuple[Periods, Array]:
    """The periods, and each label's place among them. Two spellings of one period get one place.

    With `in_order`, labels that name no time are taken to be consecutive as they stand.
    """
    check_count(len(labels))
    texts = _respelt(labels)
    if "" in texts:
        raise InputError(f"Some rows have no period in {column!r}. Fill them in or remove them.")
    steps = _steps(texts, column, date_order)
    if steps is not None and _may_cross_a_year(texts, steps):
        if not in_order:
            raise InputError(
                f"The periods of {column!r} have no year and begin {', '.join(map(repr, labels[:3]))}, so which is the "
                f"earliest is in doubt. Add the year, as in '{labels[0]} 2020', or number them in order of time."
            )
        steps = None
    if steps is None and (in_order or len(labels) == 1):
        steps = list(range(len(labels)))
    if steps is None:
        start = _steps(texts[:1], column, "dmy")
        pairs = ((label, [texts[0], text]) for label, text in zip(labels, texts, strict=True))
        odd = next((label for label, pair in pairs if start and not _steps(pair, column, date_order, sure=False)), None)
        shown = f"{labels[0]!r} and {odd or labels[1]!r}"
        raise InputError(
            f"Cannot put the periods of {column!r} in order of time: it holds {shown}. Write them all in one way, as "
            "numbers (2020), quarters (2020Q1), months (2020-01, Jan 2020) or dates (2020-01-31)."
        )
    names: dict[int, str] = {}
    for step, label in sorted(zip(steps, labels, strict=True), key=lambda pair: (pair[0], len(pair[1]), pair[1])):
        names.setdefault(step, label)
    places = {step: place for place, step in enumerate(names)}
    return Periods(tuple(names.values()), tuple(names)), np.array([places[step] for step in steps], dtype=np.intp)


def check_count(n_periods: int) -> None:
    if n_periods > MOST_PERIODS:
        raise InputError(f"The data has more than {MOST_PERIODS:,} periods, which is the limit. Check --time.")


def _respelt(labels: Sequence[str]) -> list[str]:
    texts = [" ".join(label.casefold().split()) for label in labels]
    numeral = r"(?<=\d{4}[-/ .:])(iv|i{1,3})$|^(iv|i{1,3})(?=[-/ .]\d{4}$)"
    if any(re.fullmatch(r"\d{4}\Wiv|iv\W\d{4}", text) for text in texts):  # without a fourth they may be halves
        texts = [re.sub(numeral, lambda match: "q" + _QUARTERS[match[0]], text) for text in texts]
    texts = [text if text.isascii() else re.sub("[一二三四](?=季)", lambda m: _QUARTERS[m[0]], text) for text in texts]
    for pattern, plain in _RESPELT.items():
        texts = list(map(partial(re.compile(pattern).sub, plain), texts))
    return texts


def _may_cross_a_year(texts: list[str], steps: list[int]) -> bool:
    """Names of months that the data does not list in the calendar's order, or Q3, Q4, Q1, Q2 and the like."""
    if steps == sorted(steps):
        return False
    if all(_month(text.rstrip(".")) for text in texts):
        return True
    matches = _match_all(r"(\D*)\d\d?(\D*)", texts) or []
    words = {(match[1] + match[2]).strip(" -_.") for match in matches}
    start = steps.index(min(steps))
    wraps = len(steps) > 2 and steps[start:] + steps[:start] == sorted(steps)
    return wraps and bool(words & ({*_PER_YEAR, "w", "wk", "week"} - {"t", "k", "s"}))


def _steps(texts: list[str], column: str, date_order: str | None, *, sure: bool = True) -> list[int] | None:
    readers: list[Callable[[list[str]], list[int] | None]] = [
        _compact_dates,
        _year_spans,
        _weeks,
        _numbers,
        _parts_of_years,
        lambda texts: _dates(texts, column, date_order, sure),
        _short_months,
        _numbered,
    ]
    return next((steps for reader in readers if (steps := reader(texts)) is not None), None)


def _match_all(pattern: str, texts: list[str]) -> list[re.Match[str]] | None:
    matches = []
    for text in texts:
        if (match := re.fullmatch(pattern, text, re.ASCII)) is None:
            return None
        matches.append(match)
    return matches


def _compact_dates(texts: list[str]) -> list[int] | None:
    """202001, 20200131 and, when they run over several years, quarters such as 20201."""
    year = r"((?:1[6-9]|2[01])\d\d)"
    if matches := _match_all(year + r"(0[1-9]|1[0-2])(\d\d)", texts):
        return _calendar_steps([_moment(int(m[1]), int(m[2]), int(m[3])) for m in matches])
    for pattern, per_year in ((r"([1-4])", 4), (r"\.?(0[1-9]|1[0-2])", 12), (r"\.([1-4])", 4)):
        matches = _match_all(year + pattern, texts)
        if matches and max(int(m[2]) for m in matches) >= (4 if per_year == 4 else 1):
            return [int(m[1]) * per_year + int(m[2]) for m in matches]
    return None


def _numbers(texts: list[str]) -> list[int] | None:
    if matches := _match_all(r"([+-]?\d{1,30})(\.0*)?", texts):
        return _serial_months([int(m[1]) for m in matches]) or _across_a_century([m[1] for m in matches])
    if _match_all(r"[12][ ,.']\d{3}", texts) and len({text[1] for text in texts}) == 1:
        return [int(text[0] + text[2:]) for text in texts]  # years with a thousands separator
    if not _match_all(r"[+-]?\d{0,15}([.,]\d+)?(?<=\d)", texts):
        return None
    values = [float(text.replace(",", ".")) for text in texts]
    if all(abs(12 * value - round(12 * value)) < 0.05 for value in values):
        months = [round(12 * value) for value in values]
        if len(set(months)) == len(set(values)):
            return months
    # 2020.1 may be January or October, and as a number it falls after 2020.09 but before 2020.2.
    if _match_all(r"\d{4}[.,]([1-9]|1[0-2])", texts) and any(text[5:] in ("11", "12") for text in texts):
        months = [12 * int(text[:4]) + int(text[5:]) for text in texts]
        return months if any(text[5:] == "10" for text in texts) else None
    return [round(value * 10**9) for value in values]


def _across_a_century(written: list[str]) -> list[int]:
    """The numbers, or years for the likes of 98, 99, 00 and 01: those are then evenly spaced, or much closer."""
    numbers = list(map(int, written))
    if min(numbers) < 0 or max(numbers) > 99:
        return numbers
    years = [_year(str(number)) for number in numbers]
    plain, wrapped = (np.diff(sorted(set(steps))) for steps in (numbers, years))
    evens_out = len(set(wrapped)) == 1 < len(set(plain)) and wrapped[0] <= 10
    is_padded = any(re.fullmatch(r"0\d", digits) for digits in written)
    return years if evens_out or (is_padded and 3 * sum(wrapped) < sum(plain)) else numbers


def _serial_months(numbers: list[int]) -> list[int] | None:
    """A spreadsheet's day numbers, if they are a month or more apart and that is all that makes them uneven."""
    spacing = np.diff(sorted(set(numbers)))
    if len(set(spacing)) < 2 or spacing.min() < 28 or not 10_000 < min(numbers) < max(numbers) < 80_000:
        return None
    return _calendar_steps([datetime.datetime(1899, 12, 30) + datetime.timedelta(number) for number in numbers])


def _year_spans(texts: list[str]) -> list[int] | None:
    """2019-20, 2019/2020 and 1990-94. A span such as 2010-11 is a month unless every label fits."""
    matches = _match_all(r"(?:[a-z]+ ?)?(\d{4}) ?[-/] ?(\d\d|\d{4})", texts)
    lengths = {(int(m[2]) - int(m[1])) % 100 for m in matches or () if len(m[2]) == 2}
    if matches and (lengths <= {1} or (lengths in ({2}, {3}, {4}, {9}) and max(int(m[2]) for m in matches) > 12)):
        years = [int(m[1]) for m in matches]
        return years if len(set(years)) == len({(m[1], m[2][-2:]) for m in matches}) else None
    return None


def _parts_of_years(texts: list[str]) -> list[int] | None:
    """Quarters, halves and months, with the year before or after."""
    parts = []
    for text in texts:
        years = re.findall(r"(?<!\d)\d{4}(?!\d)", text, re.ASCII)
        rest = (
            re.sub(r"^fy|[-/ .:,_]|(?<=\d)(st|nd|rd|th|er|e|º|o)", "", text.replace(years[0], "", 1)) if years else ""
        )
        match = re.fullmatch(r"([a-z]*)(\d{0,2})([a-z]*)", rest, re.ASCII)
        if len(years) != 1 or not match or len(re.findall(r"\d+", text)) > 2:
            return None
        word = match[1] + match[3]
        per_year, number = (_PER_YEAR.get(word or "m", 0), int(match[2])) if match[2] else (12, _month(word))
        if not 1 <= number <= per_year:
            return None
        parts.append((per_year, int(years[0]), number))
    if len({per_year for per_year, _, _ in parts}) > 1:
        return None
    quarters = parts[0][0] == 12 and {number for _, _, number in parts} == {1, 2, 3, 4}
    quarters = quarters and bool(_match_all(r"\d{4}[-/: ]\d", texts))
    return [year * (4 if quarters else per_year) + number for per_year, year, number in parts]


def _weeks(texts: list[str]) -> list[int] | None:
    """2019-W51, and 2019-51 or 201951 when some week cannot be a month. A 13th month is often the year's average."""
    bare = _match_all(r"((?:19|20)\d\d)(?:[-/ _]|(?=\d\d))(0?[1-9]|[1-4]\d|5[0-3])", texts)
    bare = bare if bare and max(int(m[2]) for m in bare) > 13 else None
    if matches := bare or _match_all(r"(\d{4})[- ]?w(?:eek|k)? ?(\d\d?)", texts):
        weeks = [(int(m[1]), int(m[2])) for m in matches]
        long_years = sorted({year for year, week in weeks if week == 53})
        return [52 * year + week + int(np.searchsorted(long_years, year)) for year, week in weeks]
    if _match_all(r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d", texts):
        return _dates([text[:10] for text in texts], "", None, True)
    return None


def _dates(texts: list[str], column: str, date_order: str | None, sure: bool) -> list[int] | None:
    field = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
    cut = r"(?:[-/., ]+|(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d))"
    matches = _match_all(
        rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{field}{cut}{field}{cut}{field}\.?{_CLOCK}", texts
    )
    if not matches:
        return None
    readings = {}
    for order in [date_order] if date_order else ["dmy", "mdy", "ymd"]:
        moments = [_date(match, order) for match in matches]
        if None not in moments:
            readings[order] = moments
    if len(readings) > 1 and "ymd" in readings and not _match_all(r"\d\d[-/]\d\d[-/]\d\d.*", texts):
        del readings["ymd"]
    if sure and len({tuple(moments) for moments in readings.values()}) > 1:
        differing = next(text for text, *ways in zip(texts, *readings.values(), strict=True) if len(set(ways)) > 1)
        raise InputError(
            f"The date {differing!r} in {column!r} can be read in more than one way. Give the order of day, month and "
            f"year with --date-order {' or '.join(readings)}."
        )
    return _calendar_steps(next(iter(readings.values()))) if readings else None


def _date(match: re.Match[str], order: str) -> datetime.datetime | None:
    fields = match.groups()[:3]
    if len(fields[0]) == 4 and fields[0].isdigit():
        order = "ymd"
    elif fields[0].isalpha():
        order = "mdy"
    elif fields[1].isalpha() and (order != "ymd" or len(fields[2]) == 4):
        order = "dmy"
    day, month, year = (fields[order.index(letter)] for letter in "dmy")
    if not (day.isdigit() and year.isdigit() and len(year) in (2, 4) and len(day) <= 2):
        return None
    moment = _moment(_year(year), int(month) if month.isdigit() else _month(month), int(day))
    hour, minute, second, fraction, half, zone = match.groups()[3:]
    if moment is None or hour is None:
        return moment
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    if hours > 24 or int(minute) > 59:
        return None
    digits = re.sub(r"\D", "", zone or "").ljust(4, "0")
    offset = datetime.timedelta(hours=int(digits[:2]) % 24, minutes=int(digits[2:]) % 60)
    moment += datetime.timedelta(hours=hours, minutes=int(minute), seconds=float((second or "0") + (fraction or "")))
    return moment.replace(tzinfo=datetime.timezone(-offset if zone and zone[0] == "-" else offset))


def _short_months(texts: list[str]) -> list[int] | None:
    """Jan-20 as a spreadsheet shows it, bare names of months, and quarters with a two-digit year."""
    if matches := _match_all(r"([a-z]{3,9})\.?(?:[- /']+(\d\d))?", texts):
        months = [_month(m[1]) for m in matches]
        if all(months) and len({m[2] is None for m in matches}) == 1:
            return [12 * _year(m[2] or "00") + month for m, month in zip(matches, months, strict=True)]
    for pattern in (r"q(?P<q>[1-4])[- /']+(?P<y>\d\d)", r"(?P<q>[1-4])q(?P<y>\d\d)", r"(?P<y>\d\d)[- ]?q(?P<q>[1-4])"):
        if matches := _match_all(pattern, texts):
            return [4 * _year(m["y"]) + int(m["q"]) for m in matches]
    return None


def _numbered(texts: list[str]) -> list[int] | None:
    """One wording around a number: t-1, wave 2, FY2020, 1960 [YR1960], 3 years ago."""
    matches = _match_all(r"(\D*?)(- ?|\+ ?|)(\d{1,18})(\D*)(?:\3\D*)?", texts)
    wordings = {(m[1].strip("- "), re.sub(r"s\b", "", m[4])) for m in matches or ()}
    if not matches or len(wordings) > 1:
        return None
    (before, after), numbers = wordings.pop(), [int(m[3]) for m in matches]
    dashed = [m[2].startswith("-") for m in matches]
    if re.search(r"\b(ago|before|prior|earlier|lag|pre|bce?)\b", f"{before} {after}".replace("_", " ")):
        # 3 years before runs backwards, but "lag 1" or "pre 1" may count in either direction.
        return [-number for number in numbers] if after else None
    # The dash of wave-1 or "wave - 1" joins, that of t-1 or "year -1" subtracts, and that of N-1 may do either,
    # as may any in labels that come with their numbers falling.
    set_off = all(m[1].endswith(" ") and m[2] == "-" for m in matches)
    counts_down = numbers[0] > numbers[-1] and numbers == sorted(numbers, reverse=True)
    is_joined = not any(dashed) or (all(dashed) and max(numbers) > 1000)
    if not is_joined and (not all(dashed) or before in ("", "t") or set_off):
        return [-number if minus else number for number, minus in zip(numbers, dashed, strict=True)]
    return _across_a_century([m[3] for m in matches]) if is_joined or not (len(before) == 1 or counts_down) else None


def _calendar_steps(candidates: Sequence[datetime.datetime | None]) -> list[int] | None:
    """Counts months, working days, days or microseconds: the coarsest scale that the moments keep to."""
    moments = [moment for moment in candidates if moment is not None]
    if len(moments) < len(candidates):
        return None
    distinct = len(set(moments))
    months = [12 * moment.year + moment.month for moment in moments]
    days = [moment.toordinal() for moment in moments]
    if len(set(days)) < distinct:
        return [(moment - moments[0]) // datetime.timedelta(microseconds=1) for moment in moments]
    spacing = np.diff(sorted(set(days)))
    if len(set(spacing)) > 1 and len(set(months)) == distinct and spacing.min() >= 25:
        # Months and years differ in length, and their last working days wander by a few days more.
        months_apart = np.diff(sorted(set(months)))
        if (np.abs(spacing - 30.44 * months_apart) <= 8).all():
            return months
    if len(spacing) and spacing.min() == 1 and all(moment.weekday() < 5 for moment in moments):
        return [5 * ((day - 1) // 7) + (day - 1) % 7 for day in days]
    return days


def _moment(year: int, month: int, day: int) -> datetime.datetime | None:
    try:
        return datetime.datetime(year, month, day, tzinfo=datetime.UTC) if year < 9999 else None
    except ValueError:
        return None


def _month(word: str) -> int:
    """1 to 12 for an English name or its first letters, and otherwise 0."""
    return next((number for number, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word)), 0)


def _year(digits: str) -> int:
    """Two-digit years run from 1950 to 2049. Data that cross that line show a gap, which `Periods.gap` reports."""
    return int(digits) if len(digits) == 4 else (int(digits) - 50) % 100 + 1950
