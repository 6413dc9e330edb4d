import re
from types import SimpleNamespace

from support import approx

import jaxrare
from jaxrare.runtime import progress


def test_it_shows_the_running_estimate_and_its_width():
    shown = []
    token = progress._shown.set(lambda text, done: shown.append(text))
    try:
        result = jaxrare.estimate("mm1b", method="swap", paths=20_000, key=0, progress=True)
    finally:
        progress._shown.reset(token)
    estimate, percent = re.findall(r"paths, (\S+) \+/-(\S+)%", " ".join(shown))[-1]
    assert float(estimate) == approx(result.estimate, 1e-3) and float(percent) == approx(100 * result.rel_error, 0.06)


def test_the_time_left_leaves_out_what_came_before_the_task(monkeypatch):
    times = iter([0, 100, 110])
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(times)))
    time_left = progress._TimeLeft()
    assert [time_left(done) for done in (None, 0.1, 0.2)] == ["", "", "0:01:20 left"]
