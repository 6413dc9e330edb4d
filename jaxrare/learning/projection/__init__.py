"""Learning a value function from the chain of the gap alone, and following it with weight windows."""
