"""What `unsketch-server serve` runs: the embedded server, the API and the workers."""
