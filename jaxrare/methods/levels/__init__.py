"""Splitting: plans whose draws are independent repetitions of one climb through fixed levels."""
