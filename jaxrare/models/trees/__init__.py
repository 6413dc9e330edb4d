"""Dynamic fault trees, and their meaning as rules."""
