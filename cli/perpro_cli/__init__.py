"""The `perpro` command. It has no public Python API."""

import os

# gRPC's C core writes its own lines to standard error, past our log's format. It reads this on import.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
