"""What joins several calls."""
