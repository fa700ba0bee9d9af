"""Sharing work between threads and between worker processes."""
