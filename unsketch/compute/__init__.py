"""What all numerical code stands on: array types, the time limit, and threads."""
