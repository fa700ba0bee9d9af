"""The gRPC sidecar. Run it with `perpro sidecar`; it has no public Python API."""
