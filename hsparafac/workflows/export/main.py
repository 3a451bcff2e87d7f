"""`export`: a model's loadings in formats that other programs open."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import xarray as xr

from ...aliases import Mode
from ...errors import HsparafacError
from ...io.stores.guard import kind_by_ending
from ...io.stores.netcdf import write_netcdf
from ...io.stores.output import new_file, new_store
from ...model import Model, model_state, signal_maps
from ...paths import PathLike
from ...streaming.runtime.progress import shown_as
from .image_layout import ImageLayout
from .tables import write_csv


@shown_as("Exporting")
def export(
    model: Model, path: PathLike, *, mode: Mode | None = None, overwrite: bool = False
) -> None:
    """Write a model, or one of its modes, in a format that other programs open.

    Parameters
    ----------
    model : Model
        The model to write.
    path : str or path-like
        The output. Its ending chooses the format, as the notes describe.
    mode : str or int, optional
        The mode whose loadings to write; or "maps" for `Model.maps`, in counts; or "shifts". Image
        formats take the pixels' loadings by default, CSV needs it, and netCDF takes none.
    overwrite : bool, default False
        Replace an existing output. The model's data is never replaced.

    Notes
    -----
    ``.ome.tif``
        An image with a channel for each component, with its colour, the pixel size and the first
        pixel's position. Time and z keep their axes, and stage positions are separate images.
    ``.ome.zarr``
        The same as multiscale OME-Zarr, which napari opens. It may be written to a URL.
    ``.csv``
        A table with a column for each component.
    ``.nc``
        The whole model as netCDF, which `load` opens too.

    Examples
    --------
    >>> import hsparafac
    >>> model = hsparafac.simulate((8, 32, 32, 64)).truth
    >>> hsparafac.export(model, "maps.ome.tif", mode="maps")
    >>> hsparafac.export(model, "spectra.csv", mode="wavelength")
    """
    if not isinstance(model, Model):
        raise HsparafacError(f"Only a model can be exported, not a {type(model).__name__}.")
    ending = Path(path).suffix.lower()
    if ending not in (".csv", ".tif", ".tiff", ".zarr", ".nc"):
        raise HsparafacError(
            f"Cannot tell the format of {path}. End it with .ome.tif, .ome.zarr, .csv or .nc."
        )
    if (ending == ".csv" and mode is None) or (ending == ".nc" and mode is not None):
        raise HsparafacError(
            "A CSV file holds one mode, and a netCDF file holds all. For CSV, choose `mode` from "
            f"{list(model.modes)}; for netCDF, leave it out."
        )
    schema, array = model_state(model).schema, _chosen(model, mode)
    if ending == ".zarr":
        from .ome_zarr import write_ome_zarr

        layout = ImageLayout.of(array, "OME-Zarr")
        with new_store(path, overwrite, schema.origins) as store:
            return write_ome_zarr(layout, model.names, model.colours, store)
    with new_file(path, kind_by_ending(path), overwrite, schema.origins) as partial:
        if ending == ".nc":
            write_netcdf(model.to_dataset(), partial)
        elif ending == ".csv":
            write_csv(array, model.names, partial)
        else:
            from .ome_tiff import write_tiff

            write_tiff(array, model.names, model.colours, partial)


def _chosen(model: Model, mode: Any) -> xr.DataArray:
    schema = model_state(model).schema
    if mode == "shifts" and model.shifts is not None:
        return model.shifts
    if mode == "maps" and mode not in model.modes:
        return signal_maps(model)
    return model.loadings[schema.map_mode if mode is None else schema.index(mode)]
