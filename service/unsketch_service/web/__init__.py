"""What every request and answer passes through, and errors in words."""
