"""What `estimate` and `exact` are asked: one question, or a table of several properties or of ranged constants."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxrare.cli import arguments as flags
from jaxrare.cli.app import loaded_model
from jaxrare.runtime import peers
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.files import PNG, check_writable

if TYPE_CHECKING:
    from jaxrare.api.all_properties import Table


@dataclass
class Asking:
    """The flags' values. `load` sets the `table`, if the answer is one."""

    model: str
    property: str | None
    properties: Path | None
    const: list[str] | None
    type: str | None
    terminals: str | None
    failure_probability: str | None
    start: str | None
    as_table: bool
    plot: Path | None
    question: Any = None
    table: "Table | None" = None

    def load(self) -> Any:
        """The model; or None for a sweep, which loads it at each point."""
        from jaxrare.api.all_properties import Table
        from jaxrare.families.markov.readers.properties.meaning import property_count

        const, sweep = flags.ranged_constants(self.const, self.failure_probability)
        self.question = flags.asked(self.property, self.terminals)
        if self.plot is not None:
            if not sweep:
                raise InputError("--plot draws against a constant with a range, as in --const T=0:10:100.")
            check_writable(self.plot, PNG)
        if sweep:
            loading = {"properties": self.properties, "type": self.type, "start": flags.start_of(self.start)}
            self.table = Table(self.model, self.question, const, sweep, loading)
            return None
        loaded = loaded_model(self.model, const, self.properties, self.type, self.start)
        if self.as_table or (self.question is None and property_count(loaded) > 1):
            self.table = Table(loaded, self.question, None, None, {})
        return loaded

    def draw(self, result: Any) -> None:
        """After the result is printed, so that a failure here does not lose it."""
        if self.plot is not None and peers.joined.rank == 0:
            result.plot(self.plot)
