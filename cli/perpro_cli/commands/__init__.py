"""The commands, a module for each group in `perpro --help`."""
