"""A module per family of instruments, with its rows, and what those families share."""
