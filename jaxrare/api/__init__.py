"""The thin public functions. Private: `jaxrare` exports them."""
