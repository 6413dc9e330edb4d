"""Coverage of a function of random inputs, by subset simulation along each of its branches."""
