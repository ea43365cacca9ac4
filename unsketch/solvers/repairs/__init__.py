"""What happened to the readings on their way. `mending` wraps a method in the other modules."""
