"""The gRPC handlers, and what surrounds every call."""
