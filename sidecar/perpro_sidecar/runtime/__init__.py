"""Starting a sidecar: wiring its parts together, reloading its files, and running workers."""
