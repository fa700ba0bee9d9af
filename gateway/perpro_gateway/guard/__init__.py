"""The way in: each request is read, parsed and checked here before a handler sees it."""
