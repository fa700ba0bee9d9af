"""What is recorded and counted of each call."""
