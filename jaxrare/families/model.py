"""What the models that are no Markov chains have in common."""

import hashlib
from typing import Any

import numpy as np


class Family:
    """A model that holds its own question. `question` says it in words."""

    question: Any = ""
    # The log of the answer, where the user or a closed form gives it.
    _log_exact: float | None = None

    def _programs(self) -> list[Any]:
        return []


def users_programs(model: Family) -> list[Any]:
    """The jaxprs of the user's functions that it holds. Needs float64."""
    return model._programs()


def given_log_value(model: Family) -> float | None:
    return model._log_exact


def family_fingerprint(model: Family) -> str:
    """Of its numbers, and of its functions' names."""
    import jax

    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(
        {name: value for name, value in vars(model).items() if name not in ("nodes", "_labels", "_doubts")}
    ):
        digest.update(getattr(leaf, "__name__", "function").encode() if callable(leaf) else np.asarray(leaf).tobytes())
    return digest.hexdigest()[:16]
