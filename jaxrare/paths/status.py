"""How a path stands after a step."""

RUNNING = 0
HIT = 1
MISS = 2
INVALID = 3
TRUNCATED = 4
