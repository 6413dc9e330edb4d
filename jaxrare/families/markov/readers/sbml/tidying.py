"""An SBML document without the slips that tools leave in it, which libsbml would refuse although they change nothing.

The level is taken from the namespace, a package that is not used is dropped, and a missing attribute of level 3 gets
the value that it has in level 2.
"""

import re
from collections.abc import Mapping
from pathlib import Path

from jaxrare.formats.text import at_line
from jaxrare.formats.xml_tree import Element, below
from jaxrare.runtime.errors import shown

_CORE = re.compile(r"http://www\.sbml\.org/sbml/level([0-9])(?:/version([0-9]))?(?:/core)?")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version[0-9]/(\w+)/version[0-9]")
_READ = ("comp", "l3v2extendedmath")
# These draw, group or annotate. What is left of `distrib` without its random draws states uncertainties.
_HARMLESS = ("layout", "render", "groups", "fbc", "distrib", "req")
_PROSE = ("notes", "annotation")
_TRUE = ("true", "1")
_DEFAULTS = {
    "compartment": {"constant": "true"},
    "parameter": {"constant": "true"},
    "species": {"hasOnlySubstanceUnits": "false", "boundaryCondition": "false", "constant": "false"},
    "speciesReference": {"stoichiometry": "1", "constant": "true"},
    "reaction": {"reversible": "true"},
    "unit": {"exponent": "1", "scale": "0", "multiplier": "1"},
}


def tidied(path: Path, root: Element) -> Element:
    stated = root.attributes.get("level", "")
    level, version = _level_of(root)
    if level == "3" and stated != "2":
        _check_amount_flags(path, root)
    header = root.attributes | {"level": level, "version": version}
    for key, package in _packages(root.attributes).items():
        if package in _READ:
            header[f"{key}:required"] = "true"
        else:
            header.pop(f"{key}:required", None)
    return _Tidier(path, level, version).tidied(root._replace(attributes=header), {})


def _level_of(root: Element) -> tuple[str, str]:
    """And the version. Tools that write both keep the namespace right."""
    prefix = root.name.rpartition(":")[0]
    if core := _CORE.fullmatch(root.attributes.get(f"xmlns:{prefix}".rstrip(":"), "")):
        return core[1], core[2] or "1"
    return root.attributes.get("level", ""), root.attributes.get("version", "")


def _packages(attributes: Mapping[str, str]) -> dict[str, str]:
    """The packages that these attributes declare, by their prefixes. Any other namespace has "" for one."""
    found = {}
    for key, value in attributes.items():
        if key.partition(":")[0] == "xmlns":
            package = _PACKAGE.fullmatch(value)
            found[key.partition(":")[2]] = package[1] if package else ""
    return found


def _check_amount_flags(path: Path, root: Element) -> None:
    """Tools differ on whether a species without the flag is a concentration. That matters unless the size is 1."""
    elements = list(below(root, _PROSE))
    sizes = {
        each.attributes.get("id"): each.attributes.get("size", "1") for each in elements if each.tag == "compartment"
    }
    for species in (each for each in elements if each.tag == "species"):
        is_unit_size = re.fullmatch(r"1(\.0*)?", sizes.get(species.attributes.get("compartment"), "1").strip())
        if "hasOnlySubstanceUnits" not in species.attributes and not is_unit_size:
            problem = 'say whether formulas read it as an amount, with hasOnlySubstanceUnits="true" or "false".'
            raise at_line(path, species.line, problem)


def _is_a_draw(element: Element) -> bool:
    return element.tag == "drawFromDistribution" or "/symbols/distrib/" in element.attributes.get("definitionURL", "")


class _Tidier:
    def __init__(self, path: Path, level: str, version: str) -> None:
        self._path, self._level, self._version = path, level, version

    def tidied(self, element: Element, packages: Mapping[str, str]) -> Element:
        packages = {**packages, **_packages(element.attributes)}
        for draw in filter(_is_a_draw, element.children):
            raise at_line(self._path, draw.line, "random draws are not supported.")
        content: list[Element | str] = []
        for each in element.content:
            if isinstance(each, str):
                content.append(each)
            elif each.tag not in _PROSE and self._is_read(each, each.name, {**packages, **_packages(each.attributes)}):
                content.append(self.tidied(each, packages))
        return element._replace(attributes=self._attributes(element, packages), content=content)

    def _is_read(self, element: Element, name: str, packages: Mapping[str, str]) -> bool:
        """Of the element's own name, or that of one of its attributes."""
        package = packages.get(name.rpartition(":")[0], "")
        if package and package not in (*_READ, *_HARMLESS):
            raise at_line(
                self._path, element.line, f"the model uses the package {shown(package)}, which is not supported."
            )
        return package not in _HARMLESS

    def _attributes(self, element: Element, packages: Mapping[str, str]) -> dict[str, str]:
        kept = {}
        for key, value in element.attributes.items():
            prefix, _, name = key.rpartition(":")
            if prefix == "xmlns":
                is_kept = packages[name] in ("", *_READ)
            else:
                is_kept = not prefix or (name != "schemaLocation" and self._is_read(element, key, packages))
            if is_kept:
                kept[key] = value
        if element.tag == "reaction":
            if kept.pop("fast", "false").strip() in _TRUE:
                raise at_line(self._path, element.line, "fast reactions are not supported.")
            if (self._level, self._version) == ("3", "1"):
                kept["fast"] = "false"
        return _DEFAULTS.get(element.tag, {}) | kept if self._level == "3" else kept
