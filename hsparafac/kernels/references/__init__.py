"""Known spectra: from controls, from libraries, and how well they can be told apart."""
