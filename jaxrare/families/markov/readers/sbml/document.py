"""From an SBML file to libsbml's flat model of it. The XML is checked first, since libsbml trusts what it is given."""

import re
import tempfile
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxrare.families.markov.readers.sbml.tidying import tidied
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
