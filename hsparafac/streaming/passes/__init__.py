"""One kind of read a file."""
