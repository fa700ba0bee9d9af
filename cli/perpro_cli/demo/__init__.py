"""`perpro demo`: real processes, and every outcome checked against the expected one."""
