"""From an SBML file to libsbml's flat model of it. The XML is checked first, since libsbml trusts what it is given."""

import re
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxrare.formats.text import at_line, read_text
from jaxrare.formats.xml_tree import Element, below, parse_xml
from jaxrare.runtime.errors import InputError, LimitError, shown

MAX_NESTING, MAX_TERMS, MAX_FILES, MAX_SUBMODELS, MAX_FLAT_ELEMENTS = 200, 2000, 200, 1000, 1_000_000
_DEEPEST_SUBMODEL = 50
_PROSE = ("notes", "annotation")
_PROLOGUE = re.compile(r"\A(\s*)(<\?xml\b.*?\?>)?", re.DOTALL)


def library() -> ModuleType:
    try:
        import libsbml
    except ImportError:
        raise InputError('Reading SBML needs python-libsbml. Install it with: pip install "jaxrare[sbml]"') from None
    return libsbml


def flat_document(path: Path) -> Any:
    """Its model lives only as long as it does."""
    libsbml, text = library(), read_text(path, names=True)
    is_hierarchical = _Files().check(path, text)
    # The text is decoded already, whatever its declaration says. The lines stay where they were.
    declared = _PROLOGUE.sub(lambda old: '<?xml version="1.0" encoding="UTF-8"?>' + "\n" * old[0].count("\n"), text)
    document = libsbml.readSBMLFromString(declared)
    _refuse_errors(path, document)
    if document.getLevel() < 2 or document.getModel() is None:
        raise at_line(path, document.getLine(), "expected a model of SBML level 2 or 3.")
    if is_hierarchical:
        document.setLocationURI("file:" + str(path.absolute()))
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
    """A file, and those that its submodels come from."""

    def __init__(self) -> None:
        self._roots: dict[Path, Element] = {}
        self._submodels = self._elements = 0

    def check(self, path: Path, text: str) -> bool:
        """Whether the model has submodels."""
        root = self._root(path, text)
        for model in (each for each in root.children if each.tag == "model"):
            self._instantiate(path, root, model, ())
        return self._submodels > 0

    def _root(self, path: Path, text: str | None = None) -> Element:
        if (key := path.resolve()) not in self._roots:
            (root,) = parse_xml(path, text or read_text(path, names=True), MAX_NESTING).children
            if root.tag != "sbml":
                raise at_line(path, root.line, f"expected <sbml>, not {shown(root.tag)}.")
            _refuse_other_packages(path, root)
            _depth_in_libsbml(path, root)
            self._roots[key] = root
            # libsbml may open every file that is named, used or not.
            for external in (each for each in below(root, _PROSE) if each.tag == "externalModelDefinition"):
                self._root(self._source(path, external))
        return self._roots[key]

    def _source(self, path: Path, external: Element) -> Path:
        source = _attribute(external, "source").removeprefix("file:")
        found = path.parent / source
        if re.search(r"[:%?#\\]|^/", source) or not found.is_file():
            problem = f"the submodel's source {shown(source)} must be a file that exists, named by a relative path."
            raise at_line(path, external.line, problem)
        if len(self._roots) > MAX_FILES:
            raise LimitError(f"{path}, line {external.line}: more files than the limit of {MAX_FILES}.")
        return found

    def _instantiate(self, path: Path, root: Element, model: Element, within: tuple[Element, ...]) -> None:
        if any(model is each for each in within):
            raise at_line(path, model.line, "this model is a submodel of itself.")
        contents = list(below(model, _PROSE))
        self._submodels, self._elements = self._submodels + bool(within), self._elements + len(contents)
        if len(within) > _DEEPEST_SUBMODEL or self._submodels > MAX_SUBMODELS or self._elements > MAX_FLAT_ELEMENTS:
            raise LimitError(
                f"{path}, line {model.line}: the flat model passes the limit of {MAX_SUBMODELS:,} submodels, "
                f"{_DEEPEST_SUBMODEL} deep, or of {MAX_FLAT_ELEMENTS:,} elements."
            )
        references = [(path, root, each) for each in contents if each.tag == "submodel"]
        if model.tag == "externalModelDefinition":
            source = self._source(path, model)
            references = [(source, self._root(source), model)]
        for file, its_root, reference in references:
            name = _attribute(reference, "modelRef")
            listed = (each for group in its_root.children if group.tag != "model" for each in group.children)
            for found in (*(each for each in its_root.children if each.tag == "model"), *listed):
                if _attribute(found, "id") == name if name else found.tag == "model":
                    self._instantiate(file, its_root, found, (*within, model))
                    break
            else:
                raise at_line(path, reference.line, f"there is no model {shown(name)} to make a submodel of.")


def _refuse_other_packages(path: Path, root: Element) -> None:
    """One that is not required, such as a layout, does not change what the model does."""
    for prefix, _, name in (key.partition(":") for key, value in root.attributes.items() if value in ("true", "1")):
        if name == "required" and not re.search(
            "/(comp|l3v2extendedmath)/", root.attributes.get(f"xmlns:{prefix}", "")
        ):
            raise at_line(path, root.line, f"the model requires the package {shown(prefix)}, which is not supported.")


def _depth_in_libsbml(path: Path, element: Element) -> int:
    """It holds a long sum as a deep tree, which it walks by recursion."""
    inner = max((_depth_in_libsbml(path, child) for child in element.children), default=0)
    if (depth := inner + len(element.children) * (element.tag == "apply")) > MAX_TERMS:
        raise LimitError(f"{path}, line {element.line}: a formula has more terms than the limit of {MAX_TERMS:,}.")
    return depth
