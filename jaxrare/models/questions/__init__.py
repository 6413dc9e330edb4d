"""The questions beyond one event or one sum, and arithmetic over their answers."""
