"""Mend what griffe, which reads the docstrings for mkdocstrings, makes of numpydoc.

An argument without a description is a warning, which fails the build.
"""

import logging
import re
from typing import Any

import griffe

LOG = logging.getLogger("mkdocs.plugins.docstrings")


class Numpydoc(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        self.public = {owner.path for owner in _public(pkg)}

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        self._review(func)

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        self._review(cls)

    def _review(self, owner: griffe.Function | griffe.Class) -> None:
        _mend(owner)
        for name in _undescribed(owner) if owner.path in self.public else ():
            LOG.warning("%s: the argument %s has no description", owner.path, name)


def _public(module: Any) -> list[Any]:
    """The functions, classes and methods that a module and its public submodules export."""
    found = []
    for name, member in module.members.items():
        if name.startswith("_"):
            continue
        if not member.is_alias and member.is_module:
            found += _public(member)
        elif module.is_class or name in (module.exports or ()):
            target = member.final_target if member.is_alias else member
            found += [target] * (target.is_function or target.is_class)
            found += _public(target) if target.is_class else []
    return found


def _undescribed(owner: Any) -> list[str]:
    """A record describes its fields as attributes."""
    kinds = griffe.DocstringSectionParameters | griffe.DocstringSectionAttributes
    sections = (
        [s for s in owner.docstring.parsed if isinstance(s, kinds)] if owner.docstring else []
    )
    entries = [entry for section in sections for entry in section.value if entry.description]
    described = {name for entry in entries for name in entry.name.split(", ")}
    return [each.name for each in owner.parameters if each.name not in {"self", *described}]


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
