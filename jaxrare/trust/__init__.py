"""Intervals, stopping, the checks and the verdict, for any estimator. Private."""
