"""Activations, deployments and observers, and keeping them in step with their engines."""
