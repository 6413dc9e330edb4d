"""Cancela, Rubino and Tuffin (2005): the estimator that skips networks with a working path."""

from collections.abc import Iterator
from typing import Any

from jaxrare.api.estimate import estimate
from jaxrare.papers.common import Row, Setting, Table, outcome


def skipping(setting: Setting) -> Iterator[Table]:
    rows = []
    for q in setting.some(10.0**-decades for decades in range(1, 7)):
        paths = setting.size(10**6, 10**5)
        run: Any = estimate("dodecahedron", const={"q": q}, method="disjoint-paths", paths=paths, key=setting.key())
        rows += [
            Row(f"q {q:g}", None, run.exact["value"], run.estimate, outcome(run)),
            Row(
                "  error per virtual path", "grows", (1 / run.exact["value"] - 1) ** 0.5, run.rel_error_per_virtual_path
            ),
            Row("  efficiency per network built", "bounded", None, run.rel_error_per_path**-2),
            Row("  virtual paths", None, None, float(run.virtual_paths)),
        ]
    yield Table("Theorem 1 on the dodecahedron. The paper has no numerical example", rows)
