"""Checking evidence files: with no service, no private key and no clock.

Whoever wrote a file may be a dishonest provider, which holds its own keys and every genuine token that it has seen.
"""
