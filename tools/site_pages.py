"""MkDocs hooks. The manual is written to be read in the repository, and these make the same files a site."""

import html
import logging
import os
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File, InclusionLevel

import panelpipe

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
OUTSIDE = {ROOT / "README.md": "index.md", ROOT / "CONTRIBUTING.md": "contributing.md"}
AS_THEY_ARE = (".png", ".svg", ".jpg", ".csv", ".gal", ".html")
LINK = re.compile(r"(?ms:^```.*?^```)|(?<=\]\()(?!\w+:)([^)#\s]+)")
FORMULA = re.compile(r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', re.DOTALL)
log = logging.getLogger("mkdocs.hooks")


def on_config(config):
    """The worked examples, and any page that the navigation does not list, get a place in it."""
    listed = set(re.findall(r"[\w/-]+\.md", str(config.nav)))
    others = sorted({page.relative_to(DOCS).as_posix() for page in DOCS.rglob("*.md")} - listed)
    if examples := [page for page in others if page.startswith("examples/")]:
        config.nav.insert(2, {"Worked examples": examples})
    config.nav += [page for page in others if page not in examples]


def on_files(files, config):
    """Add the reference, and every file of the repository that a page links to."""
    waiting, pages = [*OUTSIDE, *DOCS.rglob("*.md")], {}
    while waiting:
        if (source := waiting.pop()) not in pages:
            pages[source] = None if source.suffix in AS_THEY_ARE else _markdown(source, waiting)
    for source, text in pages.items():
        if source.is_relative_to(DOCS) and source.suffix in AS_THEY_ARE:
            continue
        if old := files.get_file_from_path(_address(source)):
            files.remove(old)
        content = source.read_bytes() if text is None else text
        files.append(File.generated(config, _address(source), content=content, inclusion=InclusionLevel.NOT_IN_NAV))
    names = sorted(panelpipe.__all__, key=lambda name: (name[0].isupper(), name))
    for name in names:
        files.append(File.generated(config, f"reference/{name}.md", content=f"::: panelpipe.{name}\n"))
    config.nav.append({"Reference": [{name: f"reference/{name}.md"} for name in names]})


def on_page_content(content, page, **_):
    """Formulas become MathML, which browsers draw with no script and no network."""

    def drawn(found):
        # A font without tables for mathematics would shrink a raised prime to a speck.
        formula = html.unescape(found[2]).strip().replace("'", r"\text{′}")
        mathml = convert(formula, display="block" if found[1] == "div" else "inline")
        if "\\" in mathml:
            log.warning("%s has a formula with an unknown command: %s", page.file.src_uri, found[2])
        return f'<{found[1]} class="arithmatex">{mathml}</{found[1]}>'

    # In a table, GitHub needs a backslash before a bar even in code.
    return re.sub(r"<td>.*</td>", lambda cell: cell[0].replace("\\|", "|"), FORMULA.sub(drawn, content))


def _address(source):
    if source in OUTSIDE:
        return OUTSIDE[source]
    place = source.relative_to(DOCS) if source.is_relative_to(DOCS) else "repository" / source.relative_to(ROOT)
    return place.as_posix() + ("" if source.suffix in (".md", *AS_THEY_ARE) else ".md")


def _markdown(source, linked):
    """A page with its links as the site has them; their targets join `linked`. Other text is shown as code."""
    if source.suffix != ".md":
        shown = sorted(path for path in source.rglob("*") if path.is_file()) if source.is_dir() else [source]
        parts = (
            f"## {one.name}\n\n" * source.is_dir() + f"````{one.suffix[1:]}\n{one.read_text('utf-8')}````"
            for one in shown
        )
        return "\n\n".join([f"# {source.relative_to(ROOT).as_posix()}", *parts])

    def moved(found):
        if not found[1] or not (target := (source.parent / found[1]).resolve()).exists():
            return found[0]  # code, or a broken link for MkDocs to report
        linked.append(target)
        return Path(os.path.relpath(_address(target), Path(_address(source)).parent)).as_posix()

    return LINK.sub(moved, source.read_text("utf-8"))
