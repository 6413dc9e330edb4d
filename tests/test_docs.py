import ast
import re
import shlex
import sys

import pytest
from support import ROOT

from jaxrare.cli import main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("code", [code for page in PAGES for code in blocks(page, "python")], ids=lambda _: "example")
def test_python_examples_run(code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(code, {"__name__": "__main__"})
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", [page for page in PAGES[1:] if blocks(page, "sh")], ids=lambda page: page.name)
def test_commands_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for line in "".join(blocks(page, "sh")).splitlines():
        monkeypatch.setattr(sys, "argv", shlex.split(line))
        with pytest.raises(SystemExit) as stopped:
            main()
        assert stopped.value.code == 0, line


def test_folders_import_only_from_those_above_them():
    layers = re.findall(
        r"^\| `(\w+)` \|", (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("| folder")[1], re.M
    )
    assert set(layers) == {path.parent.name for path in ROOT.glob("jaxrare/*/__init__.py")}
    for level, layer in enumerate(layers):
        for path in ROOT.glob(f"jaxrare/{layer}/**/*.py"):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            imported = {f"{node.module}.".split(".")[1] for node in nodes if isinstance(node, ast.ImportFrom)}
            assert not imported & set(layers[level + 1 :]), path
