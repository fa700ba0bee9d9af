"""Calling the sidecars."""
