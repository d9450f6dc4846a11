"""From a file, a folder or a frame to a table."""
