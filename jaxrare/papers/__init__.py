"""The experiments of the five papers, each beside its published and its exact figures. Private but for `reproduce`."""
