"""The first stage of `auto`: a low-rank fit. `search` runs the other modules in turn."""
