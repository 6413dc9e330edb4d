"""Networks whose links fail independently."""

from jaxrare.families.table import AUTO, Methods

METHODS = (
    Methods(
        "a network",
        {
            AUTO: "auto:Auto",
            "crude": "networks.methods:NetworkCrude",
            "disjoint-paths": "networks.methods:Skipping",
            "zva": "networks.methods:CutStrata",
        },
    ),
)
