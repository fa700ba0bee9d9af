"""The `perpro` command. It has no public Python API."""
