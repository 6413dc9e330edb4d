"""Random walks: large deviations of a mean, and ruin."""
