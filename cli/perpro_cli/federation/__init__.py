"""Writing a federation's files, and running its services."""
