"""Markov chains, given as a matrix (`Chain`) or by guarded commands (`Rules`)."""

from jaxrare.families.table import AUTO, Methods

METHODS = (
    Methods(
        "a Markov chain",
        {
            AUTO: "markov.methods.auto:ChainAuto",
            "ce": "markov.methods.cross_entropy:CrossEntropy",
            "vm": "markov.methods.cross_entropy:VarianceMinimisation",
            "crude": "markov.methods.fixed:Crude",
            "uniform": "markov.methods.fixed:Uniform",
            "swap": "markov.methods.fixed:Swap",
            "zero-variance": "markov.methods.zero_variance:ZeroVariance",
            "sfb": "markov.methods.fixed:SimpleBiasing",
            "bfb": "markov.methods.fixed:BalancedBiasing",
            "zva": "markov.methods.zero_variance:Approximation",
            "value": "markov.methods.value:LearnedValue",
            "least-squares": "markov.methods.least_squares:LeastSquares",
            "projection": "markov.methods.projection:Projection",
            "splitting": "markov.methods.splitting:Splitting",
            "ensemble": "markov.methods.ensemble:WeightedEnsemble",
            "sequences": "fault_trees.sequences:FailureSequences",
        },
        learners=("ce", "vm", "value", "least-squares"),
        given="markov.methods.given:Given",
    ),
)
