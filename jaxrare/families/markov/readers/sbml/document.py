"""From an SBML file to libsbml's flat model of it. The XML is checked first, since libsbml trusts what it is given."""

import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxrare.formats.text import at_line, read_text
from jaxrare.formats.xml_tree import Element, as_xml, below, parse_xml
from jaxrare.runtime.errors import InputError, LimitError, shown

MAX_NESTING, MAX_TERMS, MAX_FILES, MAX_SUBMODELS, MAX_FLAT_ELEMENTS = 200, 2000, 200, 1000, 1_000_000
_DEEPEST_SUBMODEL = 50
# Flattening would drop these from a submodel.
_OF_THE_WHOLE_MODEL = ("substanceUnits", "extentUnits", "conversionFactor")


def library() -> ModuleType:
    try:
        import libsbml
    except ImportError:
        raise InputError('Reading SBML needs python-libsbml. Install it with: pip install "jaxrare[sbml]"') from None
    return libsbml


def flat_document(path: Path) -> Any:
    """Its model lives only as long as it does."""
    libsbml, files = library(), _Files(path)
    document = libsbml.readSBMLFromString(as_xml(files.main))
    _refuse_errors(path, document)
    if document.getLevel() < 2 or document.getModel() is None:
        raise at_line(path, document.getLine(), "expected a model of SBML level 2 or 3.")
    if files.submodels:
        with tempfile.TemporaryDirectory() as folder:
            document.setLocationURI(f"file:{files.write(Path(folder))}")
            options = libsbml.ConversionProperties()
            options.addOption("flatten comp", True)
            options.addOption("performValidation", False)
            status = document.convert(options)
        _refuse_errors(path, document)
        if status != libsbml.LIBSBML_OPERATION_SUCCESS:
            raise InputError(f"{path}: libsbml cannot flatten the model's submodels.")
    return document


def _refuse_errors(path: Path, document: Any) -> None:
    errors = [
        each for each in map(document.getError, range(document.getNumErrors())) if each.isError() or each.isFatal()
    ]
    # A failure to flatten begins with a notice that the errors follow.
    for error in sorted(errors, key=lambda each: each.getErrorId() == library().CompModelFlatteningFailed)[:1]:
        # The last line is about this case, and those before it quote the rule.
        lines = [line.strip() for line in error.getMessage().splitlines() if line.strip()]
        detail = next((line for line in reversed(lines) if not line.startswith("Reference:")), "")
        raise at_line(path, max(error.getLine(), 1), f"{error.getShortMessage().rstrip('.')}. {detail[:300]}")


def _attribute(element: Element, name: str) -> str:
    return next((value for key, value in element.attributes.items() if key.rpartition(":")[2] == name), "")


class _Files:
    """The `main` file, and those that its submodels come from, tidied. They name each other by their numbers."""

    def __init__(self, path: Path) -> None:
        self._paths: list[Path] = []
        self._roots: list[Element] = []
        self.submodels = self._elements = 0
        self.main = self._roots[self._read(path)]
        for model in (each for each in self.main.children if each.tag == "model"):
            self._instantiate(0, model, ())

    def write(self, folder: Path) -> Path:
        """For libsbml, which opens the other files itself. Returns the main one."""
        for number, root in enumerate(self._roots):
            (folder / str(number)).write_text(as_xml(root), "utf-8")
        return folder / "0"

    def _read(self, path: Path) -> int:
        for number, known in enumerate(self._paths):
            if known.resolve() == path.resolve():
                return number
        (root,) = parse_xml(path, read_text(path), MAX_NESTING).children
        if root.tag != "sbml":
            raise at_line(path, root.line, f"expected <sbml>, not {shown(root.tag)}.")
        root, number = tidied(path, root), len(self._roots)
        _depth_in_libsbml(path, root)
        self._paths.append(path)
        self._roots.append(root)
        # libsbml may open every file that is named, used or not.
        for external in (each for each in below(root) if each.tag == "externalModelDefinition"):
            source = self._read(self._source(path, external))
            external.attributes.update({key: str(source) for key in external.attributes if key.endswith("source")})
        return number

    def _source(self, path: Path, external: Element) -> Path:
        source = _attribute(external, "source").removeprefix("file:")
        found = path.parent / source
        if re.search(r"[:%?#\\]|^/", source) or not found.is_file():
            problem = f"the submodel's source {shown(source)} must be a file that exists, named by a relative path."
            raise at_line(path, external.line, problem)
        if len(self._roots) > MAX_FILES:
            raise LimitError(f"{path}, line {external.line}: more files than the limit of {MAX_FILES}.")
        return found

    def _instantiate(self, file: int, model: Element, within: tuple[Element, ...]) -> None:
        path = self._paths[file]
        if any(model is each for each in within):
            raise at_line(path, model.line, "this model is a submodel of itself.")
        contents = list(below(model))
        self.submodels, self._elements = self.submodels + bool(within), self._elements + len(contents)
        if len(within) > _DEEPEST_SUBMODEL or self.submodels > MAX_SUBMODELS or self._elements > MAX_FLAT_ELEMENTS:
            raise LimitError(
                f"{path}, line {model.line}: the flat model passes the limit of {MAX_SUBMODELS:,} submodels, "
                f"{_DEEPEST_SUBMODEL} deep, or of {MAX_FLAT_ELEMENTS:,} elements."
            )
        for key in _OF_THE_WHOLE_MODEL if within else ():
            # A factor is the name of a parameter, and a submodel's names are its own.
            shared = "" if key == "conversionFactor" else _attribute(within[0], key)
            if _attribute(model, key) not in ("", shared):
                raise at_line(path, model.line, f"a submodel's own {key} is not supported. Give it to its species.")
        references = [each for each in contents if each.tag == "submodel"]
        if model.tag == "externalModelDefinition":
            file, references = int(_attribute(model, "source")), [model]
        for reference in references:
            name, root = _attribute(reference, "modelRef"), self._roots[file]
            listed = (each for group in root.children if group.tag != "model" for each in group.children)
            for found in (*(each for each in root.children if each.tag == "model"), *listed):
                if _attribute(found, "id") == name if name else found.tag == "model":
                    self._instantiate(file, found, (*within, model))
                    break
            else:
                raise at_line(path, reference.line, f"there is no model {shown(name)} to make a submodel of.")


def _depth_in_libsbml(path: Path, element: Element) -> int:
    """It holds a long sum as a deep tree, which it walks by recursion."""
    inner = max((_depth_in_libsbml(path, child) for child in element.children), default=0)
    if (depth := inner + len(element.children) * (element.tag == "apply")) > MAX_TERMS:
        raise LimitError(f"{path}, line {element.line}: a formula has more terms than the limit of {MAX_TERMS:,}.")
    return depth


# An SBML document without the slips that tools leave in it, which libsbml would refuse although they change nothing.
#
# The level is taken from the namespace, a package that is not used is dropped, and a missing attribute of level 3 gets
# the value that it has in level 2.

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
