"""The reference shows docstrings as `help` does, with the shared options that `@public` adds on import."""

import re

import griffe


class CompletedDocstrings(griffe.Extension):
    def on_function(self, *, func, **_):
        if func.docstring and any(decorator.callable_path.endswith(".public") for decorator in func.decorators):
            func.docstring.value = griffe.dynamic_import(func.path).__doc__
            _keep_types_as_written(func.docstring)


def _keep_types_as_written(docstring):
    """Griffe would read "drop-units" as a subtraction, and take the first choice for the default."""
    written = dict(re.findall(r"^(\w+) : (.+)$", docstring.value, re.MULTILINE))
    docstring.parsed = docstring.parse("numpy", warn_unknown_params=False)
    for section in docstring.parsed:
        if section.kind.value in ("parameters", "other parameters"):
            for parameter in section.value:
                parameter.annotation, parameter.value = written.get(parameter.name), None
