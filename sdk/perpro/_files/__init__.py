"""One reader for each kind of file that people hand to perpro."""
