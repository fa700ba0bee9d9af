"""Backing up and restoring databases."""
