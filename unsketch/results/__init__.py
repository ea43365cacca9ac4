"""A job's result: its factors, and the tensor or a slice of it, expanded as it is needed."""
