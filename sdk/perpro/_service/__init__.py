"""What the servers of this distribution have in common. Not for use outside it."""
