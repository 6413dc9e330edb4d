"""Processes as a family. A system of components becomes a process once it has its question."""

from functools import partial
from typing import Any

from jaxrare.families.family import Family
from jaxrare.families.processes.components import AgeingSystem, as_process
from jaxrare.families.processes.examples import process_examples
from jaxrare.families.processes.gradient import check_process, process_gradient
from jaxrare.families.processes.methods import ProcessJob
from jaxrare.families.processes.model import Process, warnings_in
from jaxrare.families.processes.tail import process_tail
from jaxrare.methods.examples import STEP, Wanted
from jaxrare.methods.gradients import GradientSampling, Parametric
from jaxrare.methods.tails import TailSample
from jaxrare.report.examples import Example
from jaxrare.trust.request import Request


class _Processes(Family):
    def gradient_sampling(self, parametric: Parametric) -> GradientSampling:
        check_process(parametric)
        return GradientSampling(partial(process_gradient, parametric))

    def tail(self, job: ProcessJob, request: Request, deepest: float) -> TailSample:
        return process_tail(job, request, deepest)

    def examples(self, model: Process, question: None, source: Any, wanted: Wanted) -> tuple[str, list[Example]]:
        return STEP, process_examples(source, wanted)

    def warnings(self, model: Process) -> list[str]:
        return warnings_in(model)

    def contents(self, model: Process) -> dict[str, Any]:
        return {name: value for name, value in vars(model).items() if name != "_warnings"}


class _Systems(Family):
    def asked(self, model: AgeingSystem, question: object) -> tuple[Process, None]:
        return as_process(model, question), None


FAMILY, SYSTEMS = _Processes(), _Systems()
