"""The option `references`: from controls, tables and earlier results to known spectra."""
