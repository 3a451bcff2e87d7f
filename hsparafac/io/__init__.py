"""Files: cubes in every supported format, tables, and saved results."""
