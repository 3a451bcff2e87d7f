"""The loops that touch every value, in C and in numpy."""
