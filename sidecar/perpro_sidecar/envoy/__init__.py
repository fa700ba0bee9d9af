"""Protecting any HTTP service through Envoy's ext_authz filter."""
