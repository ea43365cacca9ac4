"""The second stage of `auto`: the detail that low rank misses. `stage` runs the others."""
