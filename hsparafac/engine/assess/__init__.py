"""The evidence for each rank, and the one verdict that follows from it."""
