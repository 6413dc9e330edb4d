import ast
import re

import pytest
from support import ROOT

from jaxrare import InputError
from jaxrare.cli.listing import listing
from jaxrare.families.table import all_tables, method_names


@pytest.mark.parametrize("methods", all_tables(), ids=lambda methods: methods.models)
def test_every_entry_has_its_name_its_help_and_checked_options(methods):
    for name, listed in listing().methods[methods.models].items():
        planner = methods.planner(name)
        assert planner.name == name and listed.summary.endswith(".")
        with pytest.raises(InputError, match=f"{name}.*'nonsense'") as refused:
            planner.configured({"nonsense": 1}, None)
        assert all(repr(option) in str(refused.value) for option in listed.options)


def test_the_docs_name_every_method():
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    assert [name for name in method_names() if f"`{name}`" not in pages] == []


def test_hardly_a_line_outside_compares_a_methods_name():
    lines = [
        f"{path.name}: {ast.unparse(node)}"
        for path in ROOT.glob("jaxrare/**/*.py")
        if not {"methods", "cycles", "own", "auto", "choosing", "table"}
        & set(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Compare)
        and re.search(
            rf"\bmethod\b|\bNAMED\b|'({'|'.join(set(method_names()) - {'auto', 'value'})})'", ast.unparse(node)
        )
        and not re.search(r"method is (not )?None", ast.unparse(node))
    ]
    assert len(lines) <= 10, lines
