"""Simulators that a user writes in JAX, and systems of components that age."""

from jaxrare.families.table import AUTO, Methods

METHODS = (
    Methods(
        "a process",
        {
            AUTO: "processes.methods:ProcessAuto",
            "crude": "processes.methods:ProcessCrude",
            "splitting": "processes.methods:ProcessSplitting",
            "ce": "processes.importance:ControlByCrossEntropy",
            "vm": "processes.importance:ControlByVariance",
        },
        learners=("ce", "vm"),
        weighted="ce",
        given="processes.importance:GivenControl",
    ),
)
