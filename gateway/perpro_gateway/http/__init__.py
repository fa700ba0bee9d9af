"""The REST API's vocabulary: its operations, bodies, links and errors."""
