"""Mend what griffe, which reads the docstrings for mkdocstrings, makes of numpydoc."""

import re
from typing import Any

import griffe


class Numpydoc(griffe.Extension):
    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        _mend(func)

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        _mend(cls)


def _mend(owner: griffe.Function | griffe.Class) -> None:
    if (docstring := owner.docstring) is None:
        return
    # Citations are reStructuredText. They become plain numbers in brackets.
    text = re.sub(r"^\.\. (?=\[\d+\])", "- ", docstring.value, flags=re.MULTILINE)
    docstring.value = re.sub(r"(\[\d+\])_", r"\1", text)
    if not re.search(r"^Parameters\n-", text, re.MULTILINE):
        return

    # griffe takes the first of several choices for the default, and gives parameters that share an
    # entry the type of the first. So show each type as it is written, and leave defaults to the
    # signature.
    written = {
        name: kind.replace("`", "") or None
        for names, kind in re.findall(r"^(\w+(?:, \w+)*)(?: : (.*))?$", text, re.MULTILINE)[::-1]
        for name in names.split(", ")
    }
    for section in docstring.parsed:
        if isinstance(section, griffe.DocstringSectionParameters):
            for parameter in section.value:
                parameter.annotation, parameter.default = written.get(parameter.name), None
