"""The rules of docs/architecture.md that import-linter does not check."""

import ast
import re
from collections import Counter

from support import ROOT

SOURCES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.glob("jaxrare/**/*.py")}
NAMED_TUPLE = {"_replace", "_make", "_fields", "_asdict"}


def defined_in(folder):
    for node in (node for path, tree in SOURCES.items() if path.parent == folder for node in ast.walk(tree)):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield ast.unparse(node).removeprefix("self.")


def test_no_folder_reads_anothers_underscored_names():
    own = {folder: set(defined_in(folder)) | NAMED_TUPLE for folder in {path.parent for path in SOURCES}}
    for path, tree in SOURCES.items():
        imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        assert [alias.name for node in imports for alias in node.names if alias.name.startswith("_")] == []
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                assert ast.unparse(node.value) in ("self", "super()", "os") or node.attr in own[path.parent], path


def test_no_folder_holds_more_than_twenty_files():
    files = [*SOURCES, *ROOT.glob("tests/**/*.py"), *ROOT.glob("docs/*"), *ROOT.glob("benchmarks/*.*")]
    assert max(Counter(path.parent for path in files).values()) <= 20
