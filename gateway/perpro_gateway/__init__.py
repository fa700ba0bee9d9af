"""The WF-Interop REST gateway. Run it with `perpro gateway`; it has no public Python API."""
