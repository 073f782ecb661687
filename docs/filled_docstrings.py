"""Make the API reference show docstrings as `help()` does, with their shared text filled in."""

import inspect

import griffe


class FilledDocstrings(griffe.Extension):
    def on_object(self, *, obj, **_):
        if obj.docstring and "$" in obj.docstring.value:
            obj.docstring.value = inspect.getdoc(griffe.dynamic_import(obj.path))
