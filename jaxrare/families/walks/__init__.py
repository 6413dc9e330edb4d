"""Random walks: large deviations of a mean, and ruin."""

from jaxrare.families.table import AUTO, Methods

WALKS = Methods(
    "a walk",
    {
        AUTO: "auto:Auto",
        "state-dependent": "walks.methods:StateDependent",
        "twist": "walks.methods:WalkTwist",
        "crude": "walks.methods:WalkCrude",
    },
    best="state-dependent",
)
LIGHT_RUIN = Methods(
    "a ruin problem with a light tail",
    {AUTO: "auto:Auto", "twist": "walks.methods:RuinTwist", "crude": "walks.methods:RuinCrude"},
    best="twist",
)
HEAVY_RUIN = Methods(
    "a ruin problem with a heavy tail",
    {
        AUTO: "auto:Auto",
        "blanchet-glynn-refined": "walks.methods:RefinedBlanchetGlynn",
        "blanchet-glynn": "walks.methods:BlanchetGlynn",
        "crude": "walks.methods:RuinCrude",
    },
    best="blanchet-glynn-refined",
)
VECTOR_WALKS = Methods(
    "a walk of vectors",
    {
        AUTO: "auto:Auto",
        "mixture": "walks.methods:Mixture",
        "twist": "walks.methods:VectorTwist",
        "crude": "walks.methods:VectorCrude",
    },
    best="mixture",
)
METHODS = (WALKS, LIGHT_RUIN, HEAVY_RUIN, VECTOR_WALKS)
