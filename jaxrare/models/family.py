"""What the models that are no Markov chains have in common."""

from typing import Any


class Family:
    """A model that holds its own question. `question` says it in words."""

    question: Any = ""
    # The log of the answer, where the user or a closed form gives it.
    _log_exact: float | None = None
