"""Errors, options, files, deadlines, signals and peers. Private."""
