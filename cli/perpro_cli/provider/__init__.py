"""A provider as its operator runs it: its folder, its engines and keys, and the organisations that it admits."""
