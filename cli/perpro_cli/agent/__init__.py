"""`perpro agent`, which answers renewal requests within a policy."""
