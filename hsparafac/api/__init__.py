"""The public functions: they check arguments, choose a route and label the result."""
