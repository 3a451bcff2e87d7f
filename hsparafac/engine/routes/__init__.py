"""One way from a job to a solution a file. `choose.Route` has their shape."""
