"""Examples 2.23 and 5.8 of L'Ecuyer, Blanchet, Tuffin and Glynn (2007), beside the slopes of exact moments."""

from pathlib import Path

import jaxrare

EXAMPLES = Path(__file__).parents[1] / "examples"
MODEL, CYCLE = EXAMPLES / "third-moment.pm", 'P=? [ X (!"up" U "down") ]'
# The proposal, and what the paper says of it.
CASES = {
    "2.23, as tabulated": (
        {"proposal": EXAMPLES / "third-moment-tabulated.pm"},
        {"VRE": True, "VRCM-2.9": True, "VRCM-3": False, "BRM-3": True, "BRM-4": False},
    ),
    "2.23, mended": ({"proposal": EXAMPLES / "third-moment-mended.pm"}, {"VRCM-3": True, "VRCM-4": True}),
    "5.8": ({"method": "sfb"}, {"BRM-3": True, "BNA": True, "BRM-4": False, "BRM-2 of S^2": False}),
}

if __name__ == "__main__":
    for name, (scheme, published) in CASES.items():
        found = jaxrare.certify(MODEL, CYCLE, rarity="eps", moments=[2.9], **scheme)
        first, second = (jaxrare.exact(MODEL, CYCLE, const={"eps": eps}, **scheme).moments for eps in (1e-3, 1e-4))
        print(f"\nExample {name}")
        for k in first:
            print(f"  s_{k} = {found.orders[str(k)]}; the slope is {first[k].log10_value - second[k].log10_value:.4f}")
        for property, claim in published.items():
            witness = found.witnesses.get(property)
            path = f", because of {' -> '.join(witness.path)}" if witness else ""
            print(f"  {property}: the paper says {claim}, certify says {found.holds[property]}{path}")
