"""A user's own method or update rule, among the built-in ones."""
