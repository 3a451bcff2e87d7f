"""An image layer as the input of `analyse`, and the place of the results beside it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..errors import HsparafacError
from ..frontend.data import is_unnamed
from ..frontend.pixel_size import positions
from ..schema import FIELD_NAMES, SPATIAL_NAMES
from .layers import METADATA_KEY, LayerData, Unplaced, in_layer_order

_USUAL_DIMS = ("position", "time", "wavelength", "y", "x")


@dataclass(frozen=True, eq=False)
class FileSource:
    """How the reader opened the `cube` whose `data` it gave to a layer."""

    path: str
    variable: str | None
    cube: xr.DataArray
    data: Any


class Argument(NamedTuple):
    """A value, and the code that gives it in napari's console."""

    value: Any
    code: str

    @classmethod
    def of(cls, value: Any) -> Argument:
        return cls(value, repr(value))


def _file_of(layer: Any) -> FileSource | None:
    """The layer's file, unless its data has been replaced since."""
    source = layer.metadata.get(METADATA_KEY)
    return source if isinstance(source, FileSource) and source.data is layer.data else None


def _array_of(layer: Any) -> Argument:
    code = f"viewer.layers[{layer.name!r}].data"
    return Argument(layer.data[0], f"{code}[0]") if layer.multiscale else Argument(layer.data, code)


def _labelled(array: Argument, dims: list[str]) -> Argument:
    return Argument(
        xr.DataArray(array.value, dims=dims), f"xarray.DataArray({array.code}, dims={dims})"
    )


def suggested_dims(layer: Any) -> list[str]:
    """The names of a layer's axes, as far as it has them, and otherwise the usual ones."""
    if (file := _file_of(layer)) and not is_unnamed(file.cube):
        return list(map(str, in_layer_order(file.cube).dims))
    array = _array_of(layer).value
    names = list(map(str, getattr(array, "dims", layer.axis_labels)))
    if len(names) == array.ndim and {"y", "x"} <= set(names) and all(map(str.isidentifier, names)):
        return names
    if layer.rgb:
        return [*("position", "time", "y", "x")[-layer.ndim :], "channel"]
    return list(_USUAL_DIMS[-array.ndim :])


class ImageSource:
    """A `layer` whose axes have the names `dims`.

    Attributes
    ----------
    arguments
        The data for `analyse`, and any options for opening it. A file is opened again, so that its
        metadata is used.
    """

    def __init__(self, layer: Any, dims: list[str]) -> None:
        array, file = _array_of(layer), _file_of(layer)
        if len(dims) != array.value.ndim or len(set(dims)) < len(dims) or not all(dims):
            raise HsparafacError(
                f"The layer {layer.name!r} has the shape {tuple(array.value.shape)}. Give each of "
                f"its {array.value.ndim} axes a name of its own, as in wavelength,y,x."
            )
        if not {"y", "x"} < set(dims):
            raise HsparafacError(
                f"The axes of {layer.name!r} are {', '.join(dims)}. A spectral image has y, x and "
                "at least one more, such as wavelength or lifetime. Name them so, or choose "
                "another layer."
            )
        self.layer, self.dims = layer, dims
        if file is None:
            if isinstance(array.value, xr.DataArray) and list(array.value.dims) == dims:
                self.arguments = {"data": array}
            else:
                self.arguments = {"data": _labelled(array, dims)}
            self._cube = self.arguments["data"].value
            return
        renamed = dict(zip(in_layer_order(file.cube).dims, dims, strict=True))
        self._cube = file.cube.rename(renamed)
        self.arguments = {"data": Argument.of(file.path)}
        if file.variable is not None:
            self.arguments["variable"] = Argument.of(file.variable)
        if self._cube.dims != file.cube.dims:
            self.arguments["dims"] = Argument.of(",".join(map(str, self._cube.dims)))

    def regions(self, labels: Any) -> Argument:
        """A labels layer. One that napari made for this image was painted in some of its planes."""
        array = _array_of(labels)
        array = Argument(np.asarray(array.value), array.code)
        dims = self.dims[: self.layer.ndim]
        if array.value.shape != tuple(self._cube.sizes[dim] for dim in dims):
            return array
        axes = tuple(
            axis for axis, dim in enumerate(dims) if dim not in (*SPATIAL_NAMES, *FIELD_NAMES)
        )
        if axes:
            array = Argument(array.value.max(axis=axes), f"{array.code}.max(axis={axes})")
        return _labelled(array, [dim for axis, dim in enumerate(dims) if axis not in axes])

    def placed(self, result: Unplaced) -> LayerData:
        """Lay a result over the layer. It is repeated along any axis that lies between its own."""
        image, keywords, kind = result
        first = min(self.dims.index(str(dim)) for dim in image.dims)
        dims, chosen = self.dims[first : self.layer.ndim], slice(first, None)
        sizes = {dim: image.sizes.get(dim, self._cube.sizes[dim]) for dim in dims}
        starts = [
            np.abs(positions(self._cube[dim]) - positions(image[dim])[0]).argmin()
            if dim in image.coords
            else 0
            for dim in dims
        ]
        scale = self.layer.scale[chosen]
        placement = {
            "scale": scale,
            "translate": self.layer.translate[chosen] + scale * starts,
            "units": self.layer.units[chosen],
            "axis_labels": tuple(dims),
        }
        return image.variable.set_dims(sizes).data, keywords | placement, kind


def python_call(arguments: dict[str, Argument]) -> str:
    """The code that calls `analyse` with these arguments, of which the first is the data."""
    lines = [
        each.code if name == "data" else f"{name}={each.code}" for name, each in arguments.items()
    ]
    imports = "import hsparafac\n" + "import xarray\n" * any(
        each.code.startswith("xarray.") for each in arguments.values()
    )
    return (
        f"{imports}result = hsparafac.analyse(\n"
        + "".join(f"    {line},\n" for line in lines)
        + ")"
    )
