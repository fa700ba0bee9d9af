"""Reading arguments and printing results."""
