"""The last stage of every method: how wrong the answer is, and what to do about a failure."""
