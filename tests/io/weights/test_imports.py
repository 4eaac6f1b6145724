"""The folder's modules import each other one way, those imports inside functions included."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

from panelpipe.io import weights


def siblings(path):
    imports = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
    names = [f"{node.module}.{alias.name}" for node in imports for alias in node.names]
    return {name.split(".")[3] for name in names if name.startswith(f"{weights.__name__}.")}


def test_there_is_no_import_circle():
    graph = {path.stem: siblings(path) for path in Path(weights.__file__).parent.glob("*.py")}
    order = list(TopologicalSorter(graph).static_order())
    steps = ["source", "links", "text_formats", "formats", "weights", "align"]
    assert [name for name in order if name in steps] == steps
