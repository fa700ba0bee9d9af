"""Async clients for the gateway (REST) and the sidecar (gRPC)."""
