"""The voucher format and its verifier. Nothing here does I/O or reads a clock."""
