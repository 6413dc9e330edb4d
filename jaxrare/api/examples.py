"""Examples of how a model fails, as users get them."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrare.families.family import Family, Model, family_of
from jaxrare.methods.examples import Example, Wanted
from jaxrare.methods.plan import Run
from jaxrare.numerics.seeds import EXAMPLES
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.files import PathLike, write_png


@dataclass(frozen=True, eq=False, repr=False)
class Examples(Sequence[Example]):
    """Each has `times` and `values`, by the model's own names. The `axis` is "step" or "time"; None for inputs."""

    axis: str | None
    _each: list[Example]

    def __len__(self) -> int:
        return len(self._each)

    def __getitem__(self, index: Any) -> Any:
        return self._each[index]

    def __repr__(self) -> str:
        return f"Examples({len(self)} {'paths' if self.axis else 'points'} of {list(self[0].values)[:20]})"

    def _repr_png_(self) -> bytes:
        self.figure().savefig(picture := io.BytesIO(), format="png", dpi=100)
        return picture.getvalue()

    def figure(
        self, names: Sequence[str] | None = None, *, size: tuple[float, float] | None = None, axes: Any = None
    ) -> Any:
        """A panel for each of the `names`, or for those that change most. It is a new Matplotlib figure of this `size`
        in inches, or that of your `axes`.
        """
        from jaxrare.report.axes import Canvas
        from jaxrare.report.example_figure import example_figure

        return example_figure(Canvas(size, axes), self.axis, self._each, names)

    def plot(self, path: PathLike) -> Path:
        """Draw the figure as a PNG file."""
        return write_png(self.figure(), path)


def examples_of(model: Model | None, question: object, run: Run, key_data: np.ndarray, count: int) -> Examples:
    """A user's sampler has no `model`."""
    if not run.outcome.sample.hits:
        raise InputError("No sampled path hit, so there is no example.")
    with jax.enable_x64():
        source = run.details.source()
        family = Family() if model is None or getattr(source, "is_users", False) else family_of(model)
        wanted = Wanted(count, fold_in(key_data, EXAMPLES), run.outcome.sample)
        return Examples(*family.examples(model, question, source, wanted))
