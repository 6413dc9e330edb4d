import re
import shlex
import sys

import pytest
from support import ROOT

from jaxrare.cli import main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: str(page.relative_to(ROOT)))
def test_links_and_source_files_exist(page):
    text = page.read_text(encoding="utf-8")
    for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{file}#{anchor}"
    for source in re.findall(r"`(?:python )?(\w+/[\w/]+\.py)", text):
        assert any((ROOT / folder / source).exists() for folder in ("", "jaxrare", "jaxrare/families/markov")), source


# These tutorials run a process for half a minute, as the README does.
LONG = {"diffusion", "series", "repairable"}
EXAMPLES = [
    pytest.param(code, id=page.stem, marks=[pytest.mark.exhaustive] * (page.stem in LONG))
    for page in [*PAGES[1:], PAGES[0]]
    for code in blocks(page, "python")
]


@pytest.mark.parametrize("code", EXAMPLES)
@pytest.mark.slow_after_first
def test_python_examples_run(code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(code, {"__name__": "__main__"})
    assert capsys.readouterr().out


# The study's tutorial has the README's command, which is run below.
WITH_COMMANDS = [page for page in PAGES[1:] if blocks(page, "sh") and page.stem != "study"]


@pytest.mark.parametrize("page", WITH_COMMANDS, ids=lambda page: page.stem)
@pytest.mark.slow
def test_commands_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for line in "".join(blocks(page, "sh")).splitlines():
        monkeypatch.setattr(sys, "argv", shlex.split(line))
        with pytest.raises(SystemExit) as stopped:
            main()
        assert stopped.value.code == 0, line


@pytest.mark.slow
def test_the_readme_shows_what_its_first_command_prints(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", shlex.split(blocks(PAGES[0], "sh")[0].split("&&")[-1]))
    with pytest.raises(SystemExit):
        main()
    assert blocks(PAGES[0], "text")[0] in capsys.readouterr().out
    assert blocks(ROOT / "docs/tutorials/study.md", "sh")[0] in blocks(PAGES[0], "sh")[0]


def notebook_outputs(name, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    notebook = nbformat.read(ROOT / "examples" / name, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path)
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_notebook_shows_failures(tmp_path, monkeypatch):
    outputs = notebook_outputs("failures.ipynb", tmp_path, monkeypatch)
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2


@pytest.mark.slow
def test_the_notebook_runs_in_jupyter_and_shows_its_figures(tmp_path, monkeypatch):
    outputs = notebook_outputs("own-learner.ipynb", tmp_path, monkeypatch)
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 4
    bounds = "".join(output.get("text", "") for output in outputs)
    assert set(re.findall(r"'([^']+)'} B = inf", bounds)) == {"plain"} and "'Pooled(1.0)'} B = 0.0" in bounds
