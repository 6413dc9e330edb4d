"""Processes as a family. A system of components becomes a process once it has its question."""

from typing import Any

from jaxrare.families.family import Family
from jaxrare.families.processes.components import AgeingSystem, as_process
from jaxrare.families.processes.model import Process, warnings_in


class _Processes(Family):
    def warnings(self, model: Process) -> list[str]:
        return warnings_in(model)

    def contents(self, model: Process) -> dict[str, Any]:
        return {name: value for name, value in vars(model).items() if name != "_warnings"}


class _Systems(Family):
    def asked(self, model: AgeingSystem, question: object) -> tuple[Process, None]:
        return as_process(model, question), None


FAMILY, SYSTEMS = _Processes(), _Systems()
