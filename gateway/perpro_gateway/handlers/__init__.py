"""Handlers translate between HTTP and what the guard hands them. They decide nothing."""
