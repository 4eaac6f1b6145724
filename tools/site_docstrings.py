"""The reference shows docstrings as `help` does, with the shared options that `@public` adds on import."""

import griffe


class CompletedDocstrings(griffe.Extension):
    def on_function(self, *, func, **_):
        if func.docstring and any(decorator.callable_path.endswith(".public") for decorator in func.decorators):
            func.docstring.value = griffe.dynamic_import(func.path).__doc__
