"""What the commands of `unsketch-server` do, besides serving."""
