"""A record as tables for a paper. They need the booktabs package and nothing else."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from panelpipe.report.display import layout
from panelpipe.report.sections import Section

_SPECIAL = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"$\sim$",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "−": "$-$",
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_CAPITALS = ("gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "upsilon", "phi", "psi", "omega")
_NUMBER = re.compile(r"(-?[\d.]+)(?:e([-+]?\d+))?")
_TEST_NAME = re.compile(r"([A-Za-z]+?)(bar)?_(\w+)(?:\^([A-Za-z]+))?(\*)?(\([A-Z]+\))?")
_LETTERS = ("gamma", "kappa", "lambda", "psi", "rho")
_CHARACTERS_IN_A_LINE = 78
"""About what fits a 345-point line in the small font."""


def as_latex(record: Mapping[str, Any]) -> str:
    """A float for the tests, or for a diagnosis's effects and models, and one for any estimates."""
    page = layout(record)
    notes = [f"[{number}] {text}" for number, text in enumerate(page.footnotes, start=1)] + page.notes
    summary = [f"{line}." for line in page.summary]
    if page.verdict:
        summary = [page.verdict["text"], *page.verdict["doubts"], *summary]
    floats = _floats(page.findings or page.tests)
    captions = [page.title] + [f"{page.title} (continued)"] * (len(floats) - 1)
    estimates = _floats(page.fits) if page.verdict or not floats else [page.fits] * bool(page.fits)
    captions = captions[: len(floats)] + [page.title + " (estimates)" * bool(floats)] * len(estimates)
    floats += estimates
    tables = []
    for caption, sections in zip(captions, floats, strict=True):
        cells = " ".join(cell for section in sections for row in ([section.title], *section.rows) for cell in row)
        own = [note for note in notes if note in page.notes or note.split()[0] in cells]
        tables.append(_float(caption, sections, summary + own))
    return "% Needs \\usepackage{booktabs}\n" + "\n".join(tables)


def escape(text: str) -> str:
    """Text that prints as itself. What pdfLaTeX has no glyph for is written as its code point."""
    plain = " ".join(unicodedata.normalize("NFC", text).split())
    return re.sub(r"([-',!?])(?=[-',])", r"\1{}", "".join(map(_character, plain)))


def _character(character: str) -> str:
    if character in _SPECIAL:
        return _SPECIAL[character]
    if character.isascii() and character.isprintable():
        return character
    greek = _GREEK.fullmatch(unicodedata.name(character, ""))
    if greek and "α" <= character.lower() <= "ω":
        name = greek[2].lower().replace("lamda", "lambda")
        if greek[1] == "SMALL" and name != "omicron":
            return f"$\\{name}$"
        if name in _CAPITALS:
            return f"$\\{name.title()}$"
    return character if _in_default_fonts(character) else f"\\textless{{}}U+{ord(character):04X}\\textgreater{{}}"


def _in_default_fonts(character: str) -> bool:
    base, *accents = list(unicodedata.normalize("NFD", character))
    accented = "\xc0" <= character <= "\u017f" and base.isascii() and accents not in ([], ["\u0328"])
    return accented or character in "ßæÆœŒøØłŁı£€¥§©°²³µ×–—‘’“”…¿¡"


def _floats(sections: Sequence[Section], most_lines: int = 40) -> list[list[Section]]:
    """A float cannot break across pages, so many tests take several."""
    floats: list[list[Section]] = []
    room = 0
    for section in sections:
        lines = 3 + sum(1 + len(row[0]) // 40 for row in section.rows)
        if lines > room:
            floats.append([])
            room = most_lines
        floats[-1].append(section)
        room -= lines
    return floats


def _float(caption: str, sections: Sequence[Section], notes: Sequence[str]) -> str:
    lines = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{escape(caption)}}}", r"\footnotesize"]
    lines.append(r"\setlength{\tabcolsep}{4pt}\medskip")
    for section in sections:
        lines += _tabular(section)
    lines += [rf"\parbox{{\linewidth}}{{\raggedright {escape(' '.join(notes))}}}", r"\end{table}"]
    return "\n".join(lines) + "\n"


def _tabular(section: Section) -> list[str]:
    """Columns of phrases share the width that the others leave, and wrap."""
    widths = [max(len(cell) for cell in column) + 2 for column in zip(section.header, *section.rows, strict=True)]
    wraps = [place == 0 or name == "Test" for place, name in enumerate(section.header)]
    wanted = sum(width for width, wrapped in zip(widths, wraps, strict=True) if wrapped)
    left = max(1 - (sum(widths) - wanted + 2 * sum(wraps)) / _CHARACTERS_IN_A_LINE, 0.2)
    shares = [max(width, wanted / 2) * wrapped for width, wrapped in zip(widths, wraps, strict=True)]
    columns = "".join(
        rf"p{{{left * share / sum(shares):.2f}\linewidth}}" if share else "l" if worded else "r"
        for share, worded in zip(shares, section.worded, strict=True)
    )

    def line(cells: Sequence[str]) -> str:
        ragged = (
            rf"\raggedright\hangindent=1em {cell}" if wrapped else cell
            for cell, wrapped in zip(cells, wraps, strict=True)
        )
        return " & ".join(ragged) + r" \tabularnewline"

    styles = [
        _label if name == "Label" else escape if worded else _figure
        for name, worded in zip(section.header, section.worded, strict=True)
    ]
    return [
        rf"\parbox{{\linewidth}}{{\raggedright\itshape {escape(section.title)}}}\par\smallskip",
        rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{columns}@{{}}}}",
        r"\toprule",
        line(["$p$-value" if name == "p-value" else escape(name) for name in section.header]),
        r"\midrule",
        *(line([style(cell) for style, cell in zip(styles, row, strict=True)]) for row in section.rows),
        r"\bottomrule",
        r"\end{tabular*}\par\medskip",
    ]


def _figure(cell: str) -> str:
    if cell == "-":
        return "--"
    estimate, _, error = cell.partition(" (")
    if error and _NUMBER.fullmatch(estimate):
        return rf"\begin{{tabular}}[t]{{@{{}}r@{{}}}}{_figure(estimate)}\\({_figure(error[:-1])})\end{{tabular}}"
    number = _NUMBER.fullmatch(cell)
    if number is None:
        return escape(cell)
    return f"${number[1]}$" if number[2] is None else rf"${number[1]}{{\times}}10^{{{int(number[2])}}}$"


def _label(cell: str) -> str:
    """A paper's name for a test, such as LM_j* or RS_rho^P, with its subscripts and superscripts."""
    name = _TEST_NAME.fullmatch(cell)
    if name is None:
        return escape(cell)
    stem, bar, below, above, star, suffix = name.groups(default="")
    stem = rf"\overline{{\mathrm{{{stem}}}}}" if bar else rf"\mathrm{{{stem}}}"
    below = "".join(f"\\{word}" if word in _LETTERS else rf"\mathrm{{{word}}}" for word in below.split("_"))
    return f"${stem}_{{{below}}}" + (f"^{{{above}{star}}}" if star or above else "") + f"${suffix}"
