"""One API process: the application, what it holds, and what it does in the background."""
