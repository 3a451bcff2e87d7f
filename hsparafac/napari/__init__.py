"""The plugin for napari: a reader and a widget. napari finds them through napari.yaml."""
