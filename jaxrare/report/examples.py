"""Examples of how a model fails, as users get them."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrare.runtime.files import PathLike, write_png


class Example(NamedTuple):
    """A path has its `times`, and the `values` have a row for each. A static model's inputs have no times."""

    times: np.ndarray | None
    values: dict[str, np.ndarray]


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
        from jaxrare.report.figures import example_figure

        return example_figure(Canvas(size, axes), self.axis, self._each, names)

    def plot(self, path: PathLike) -> Path:
        """Draw the figure as a PNG file."""
        return write_png(self.figure(), path)
