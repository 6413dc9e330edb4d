"""A user's own method."""
