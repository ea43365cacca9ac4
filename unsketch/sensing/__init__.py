"""The sensor's side: naming an operator, and measuring a tensor with it."""
