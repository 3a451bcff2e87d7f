name: hsparafac
display_name: hsparafac
categories: [Image Processing, IO]
contributions:
  commands:
    - id: hsparafac.reader
      title: Open results or spectral data
      python_name: hsparafac.napari.reader:reader_for
    - id: hsparafac.analyse
      title: Find the dyes in a spectral image
      python_name: hsparafac.napari.widget:AnalyseWidget
  readers:
    - command: hsparafac.reader
      accepts_directories: true
      filename_patterns: [
        "*.btf", "*.cdf", "*.czi", "*.fit", "*.fits", "*.fits.gz", "*.fts", "*.fz", "*.h5",
        "*.hdf", "*.hdf5", "*.hdr", "*.he5", "*.hspy", "*.img", "*.lif", "*.lsm", "*.mat",
        "*.nc", "*.nc4", "*.nd2", "*.npy", "*.npz", "*.nxs", "*.oib", "*.oif", "*.ptu",
        "*.rpl", "*.sdt", "*.sif", "*.sifx", "*.spe", "*.tf8", "*.tif", "*.tiff", "*.wdf",
        "*.zarr"
      ]
  widgets:
    - command: hsparafac.analyse
      display_name: Find the dyes
