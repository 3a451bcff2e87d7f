"""`batch`: one set of spectra and one detector model for many files, wells or positions."""
