"""The HTTP service and its launcher. Not a public interface: use `unsketch-server`."""
