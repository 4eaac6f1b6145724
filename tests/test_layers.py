"""Imports run one way, those inside functions included."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import panelpipe

PACKAGE = Path(panelpipe.__file__).parent
LAYERS = [
    {"errors", "example", "__version__"},
    {"runtime", "interface"},
    {"panel"},
    {"inference", "io", "engine"},
    {"models"},
    {"families"},
    {"report"},
    {"simulation"},
    {"api"},
    {"fitting"},
    {"diagnosis"},
    {"pipeline", "studies"},
    {"cli"},
    {"__init__", "__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imports(part):
    for path in [*(PACKAGE / part).rglob("*.py"), *PACKAGE.glob(f"{part}.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    "part", sorted({path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")})
)
def test_imports_go_downward(part):
    used = {name.split(".")[1] for name in imports(part) if name.startswith("panelpipe.")} - {part}
    assert {name for name in used if HEIGHT[name] >= HEIGHT[part]} == set()


def test_no_modules_import_each_other_in_a_circle():
    modules = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts) for path in PACKAGE.rglob("*.py")}
    uses = {}
    for module in modules:
        names = set(imports(module.removeprefix("panelpipe.").replace(".", "/")))
        uses[module] = modules & (names | {name.rpartition(".")[0] for name in names})
    assert len(list(TopologicalSorter(uses).static_order())) == len(modules)


def test_inference_knows_no_dask_and_no_files():
    forbidden = ("dask", "distributed", "zarr", "fsspec", "pathlib", "panelpipe.runtime", "panelpipe.io")
    assert [name for name in imports("inference") if name.startswith(forbidden)] == []


def test_every_public_name_loads():
    assert all(callable(getattr(panelpipe, name)) for name in panelpipe.__all__)
