"""Score tests for spatial, temporal and network dependence.

Start with `diagnose`, which says which model the data supports. `fit` estimates a model of your choice, and the
functions that end in `_tests` each run one family of tests. `panelpipe.example` has a panel to try them on.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from panelpipe.errors import InputError

if TYPE_CHECKING:
    from panelpipe.api import (
        cross_section_tests,
        dynamic_tests,
        general_tests,
        network_tests,
        short_tests,
        static_tests,
    )
    from panelpipe.diagnosis.diagnose import diagnose
    from panelpipe.fitting import fit
    from panelpipe.io.ingest import ingest
    from panelpipe.io.weights.weights import Weights
    from panelpipe.pipeline.run import run_pipeline
    from panelpipe.report.results import Fitted, Results, compare
    from panelpipe.simulation.fingerprint import Versioned
    from panelpipe.simulation.simulate import simulate
    from panelpipe.studies.montecarlo import montecarlo

__version__ = "0.2.0"
__all__ = [
    "Fitted",
    "InputError",
    "Results",
    "Versioned",
    "Weights",
    "compare",
    "cross_section_tests",
    "diagnose",
    "dynamic_tests",
    "fit",
    "general_tests",
    "ingest",
    "montecarlo",
    "network_tests",
    "run_pipeline",
    "short_tests",
    "simulate",
    "static_tests",
]

# Names load on first use, so that the command line's help imports no scientific library.
_HOMES = {
    "Fitted": "report.results",
    "compare": "report.results",
    "fit": "fitting",
    "Results": "report.results",
    "Versioned": "simulation.fingerprint",
    "Weights": "io.weights.weights",
    "diagnose": "diagnosis.diagnose",
    "ingest": "io.ingest",
    "montecarlo": "studies.montecarlo",
    "run_pipeline": "pipeline.run",
    "simulate": "simulation.simulate",
}


def _load(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'panelpipe' has no attribute {name!r}")
    return getattr(import_module(f"panelpipe.{_HOMES.get(name, 'api')}"), name)


if not TYPE_CHECKING:  # or a type checker would accept any name
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
