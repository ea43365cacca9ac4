"""The job store and the RQ worker. Not a public interface: use `unsketch-server`."""
