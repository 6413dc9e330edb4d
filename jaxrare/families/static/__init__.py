"""Static models: a function of a random vector."""

from jaxrare.families.table import AUTO, Methods

METHODS = (
    Methods(
        "a static model",
        {
            AUTO: "static.methods.auto:StaticAuto",
            "mixture": "static.methods.mixture:RegionMixture",
            "crude": "static.methods.fixed:StaticCrude",
            "ce": "static.methods.learners:StaticCrossEntropy",
            "vm": "static.methods.learners:StaticVarianceMinimisation",
            "gradient": "static.methods.learners:Gradient",
            "splitting": "static.methods.splitting:SubsetSimulation",
        },
        learners=("ce", "vm", "gradient", "mixture"),
        given="static.methods.fixed:GivenTwists",
    ),
)
