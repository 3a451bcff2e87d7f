"""Masks and regions as people save them: label images, Cellpose's results and ImageJ's ROIs."""

from __future__ import annotations

import os
import pickle
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..errors import HsparafacError
from ..kernels.algebra import Array
from ..paths import is_url, local_path
from ..streaming.lazy.rows import in_memory
from .open import open_cube
from .stores.output import missing_file_error

_PICTURES = (".png", ".bmp", ".gif")
# All that a pickle of arrays needs. Nothing else is loaded, since a pickle can run any code.
_ARRAY_PARTS = {"_reconstruct", "_frombuffer", "ndarray", "dtype", "scalar"}


class Outlines(NamedTuple):
    """ImageJ's regions of interest, as roifile's objects."""

    rois: list[Any]

    def pixels(self, shape: tuple[int, int]) -> list[tuple[str, Array]]:
        """Each one's name, and the flat indices of the pixels of a (y, x) image that it covers."""
        return [
            (str(roi.name or number), _covered(roi, shape))
            for number, roi in enumerate(self.rois, 1)
        ]


def read_regions(given: Any, option: str) -> xr.DataArray | Outlines:
    """Load an image of labels or a mask, or a set of outlines. `option` names it in errors."""
    if not isinstance(given, str | os.PathLike):
        array = given if isinstance(given, xr.DataArray) else xr.DataArray(in_memory(given))
        return _checked(array.copy(data=in_memory(array.data)), option)
    if is_url(given):
        return _checked(open_cube(given).compute(), option)
    if not (path := local_path(given)).exists():
        raise missing_file_error(path)
    ending = path.suffix.lower()
    try:
        if ending == ".roi" or (ending == ".zip" and _has_rois(path)):
            return _outlines(path)
        if ending in _PICTURES:
            return _checked(_picture(path), option)
        if ending == ".npy":
            return _checked(xr.DataArray(_numpy_file(path)), option)
    except HsparafacError:
        raise
    except Exception as error:
        raise HsparafacError(
            f"{path} cannot be read as {option}; it is damaged or of another kind ({error}). Save "
            "it again, as a TIFF if possible."
        ) from error
    return _checked(open_cube(path).compute(), option)


def _checked(array: xr.DataArray, option: str) -> xr.DataArray:
    if array.dtype.kind not in "biuf" or not array.ndim:
        raise HsparafacError(
            f"{option} must be an image of numbers or a file of one, but has the type "
            f"{array.dtype} and the shape {array.shape}."
        )
    return array.fillna(0) if array.dtype.kind == "f" else array


def _picture(path: Path) -> xr.DataArray:
    """A palette's indices are the labels. Colours have the dimension "sample", as in a TIFF."""
    from PIL import Image

    with Image.open(path) as image:
        values = np.asarray(image)
    if values.ndim == 3 and values.shape[2] in (2, 4):
        values = values[..., :-1] * (values[..., -1:] > 0)
    return xr.DataArray(values, dims=("y", "x", "sample")[: values.ndim])


class _ArrayUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] != "numpy" or name not in _ARRAY_PARTS:
            raise pickle.UnpicklingError(f"it holds {module}.{name}, which is not an array")
        if name in ("ndarray", "dtype"):
            return getattr(np, name)
        home = "numeric" if name == "_frombuffer" else "multiarray"
        return super().find_class(f"numpy._core.{home}", name)


def _numpy_file(path: Path) -> Array:
    """A plain array, or the masks in the dictionary that Cellpose saves as `_seg.npy`."""
    with path.open("rb") as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        version = "1_0" if is_first_version else "2_0"
        if getattr(np.lib.format, f"read_array_header_{version}")(file)[2].hasobject:
            return np.asarray(_ArrayUnpickler(file).load().item()["masks"])
    return np.asarray(np.load(path))


def _has_rois(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return any(name.lower().endswith(".roi") for name in archive.namelist())


def _outlines(path: Path) -> Outlines:
    from roifile import ImagejRoi

    if path.suffix.lower() == ".roi":
        return Outlines([ImagejRoi.frombytes(path.read_bytes())])
    rois = []
    with zipfile.ZipFile(path) as archive:
        for name in map(Path, archive.namelist()):
            if name.suffix.lower() == ".roi" and not name.name.startswith("."):
                rois.append(roi := ImagejRoi.frombytes(archive.read(name.as_posix())))
                roi.name = roi.name or name.stem
    return Outlines(rois)


def _covered(roi: Any, shape: tuple[int, int]) -> Array:
    """The pixels whose centres lie inside an outline. A line or a point covers none."""
    from matplotlib.path import Path as Polygon

    if roi.roitype.name not in ("POLYGON", "RECT", "OVAL", "FREEHAND", "TRACED"):
        return np.zeros(0, np.int64)
    try:
        polygons = [np.asarray(points, float) for points in roi.coordinates(multi=True)]
    except NotImplementedError:
        raise HsparafacError(
            f"The ROI {roi.name!r} has curved segments, which cannot be read. In ImageJ, save the "
            "regions as a label image."
        ) from None
    if not (polygons := [points for points in polygons if len(points) > 2]):
        return np.zeros(0, np.int64)
    corners = np.concatenate(polygons)
    low = np.floor(corners.min(axis=0)).astype(int).clip(0)
    high = np.minimum(np.ceil(corners.max(axis=0)).astype(int), shape[::-1])
    x, y = (grid.ravel() for grid in np.meshgrid(*map(np.arange, low, high)))
    centres, is_inside = np.column_stack([x, y]) + 0.5, np.zeros(len(x), bool)
    if roi.roitype.name == "OVAL" and roi.multi_coordinates is None:
        box = np.array([[roi.left, roi.top], [roi.right, roi.bottom]], float)
        radii = (np.ptp(box, axis=0) / 2).clip(1e-9)
        is_inside = np.square((centres - box.mean(axis=0)) / radii).sum(axis=1) <= 1
    else:
        for points in polygons:  # an outline within another is a hole
            is_inside ^= Polygon(points).contains_points(centres)
    return (y * shape[1] + x)[is_inside]
