"""Networks whose links fail independently."""

from jaxrare.families.table import AUTO, Methods

METHODS = (
    Methods(
        "a network",
        {
            AUTO: "auto:Auto",
            "zva": "networks.methods:CutStrata",
            "crude": "networks.methods:NetworkCrude",
            "disjoint-paths": "networks.methods:Skipping",
        },
        best="zva",
    ),
)
