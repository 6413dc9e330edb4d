"""The package as it is installed."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest
from support import CYCLE, EXAMPLES, ROOT

import jaxrare
from jaxrare.report.text import as_html


def test_html_keeps_text_as_text():
    page = as_html("<i>", [["<script>", "&"]], ["</div>"])
    assert "<script>" not in page and "<i>" not in page and page.count("</div>") == 1
    model = jaxrare.load(EXAMPLES / "hidden-path.pm", const={"eps": 0.1})
    assert (
        "value" in jaxrare.exact(model, CYCLE)._repr_html_()
        and "verdict" in jaxrare.estimate("mm1b", key=0)._repr_html_()
    )


def test_the_api_page_lists_the_public_names():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    modules = jaxrare, jaxrare.engine, jaxrare.laws, jaxrare.learning, jaxrare.metrics
    assert [name for module in modules for name in module.__all__ if f"`{name}`" not in page] == []
    assert all(hasattr(module, name) for module in modules for name in module.__all__)


@pytest.mark.slow
def test_a_wheel_runs_outside_the_checkout(tmp_path):
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "build", "results"))
    subprocess.run([sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, source], check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    assert {path.relative_to(ROOT) for path in ROOT.glob("jaxrare/**/*.py")} <= {
        path.relative_to(tmp_path / "site") for path in tmp_path.glob("site/**/*.py")
    }
    script = "import jaxrare as j, json; print(json.dumps([j.__file__, j.reproduce('moment-orders', key=0).to_dict()]))"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    file, result = json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment))
    assert file.startswith(str(tmp_path / "site")) and len(result["tables"]) == 3


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("c++"), reason="the CUDA kernels need a C++ compiler")
def test_every_kernel_of_the_gpu_benchmark_gives_its_exact_value(tmp_path):
    """The script fails on a wrong mean."""
    subprocess.run([sys.executable, ROOT / "benchmarks/gpu.py", tmp_path / "gpu.json", "--small"], check=True)
    rates = json.loads((tmp_path / "gpu.json").read_text())["steps_a_second"]
    assert len(rates) == 8 and min(rates.values()) > 0
