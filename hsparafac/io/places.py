"""Where a path or URL really points, whatever its spelling."""

from __future__ import annotations

import os
import posixpath
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import fsspec

from ..errors import HsparafacError, require
from ..paths import PathLike, is_url, local_path


def need_protocols(url: str) -> None:
    """Refuse a URL that fsspec cannot serve here."""
    for link in url.split("::"):
        protocol, found, _ = link.partition("://")
        if protocol in ("s3", "s3a"):
            require("s3fs", "s3", f"Reaching {url}")
        if protocol in ("http", "https"):
            require("aiohttp", "http", f"Reaching {url}")
        try:
            if found:
                fsspec.get_filesystem_class(protocol)
        except ValueError as error:
            raise HsparafacError(f"{url} has an unknown protocol. Check the address.") from error


def first_clash(output: PathLike, inputs: Iterable[PathLike]) -> PathLike | None:
    """The first of `inputs` that the output is, or lies inside or around."""
    own, around = set(_identities(_holder(output))), set(_with_parents(_holder(output)))
    for given in inputs:
        source = _holder(given)
        if around.intersection(_identities(source)) or own.intersection(_with_parents(source)):
            return given
    return None


def _holder(address: PathLike) -> PathLike:
    """What holds the bytes: of a chain such as zip://::s3://lab/a.zip, its last link."""
    return str(address).rpartition("::")[2] if is_url(address) else address


def _identities(address: PathLike) -> Iterator[Any]:
    """Values that every spelling of the address shares.

    For a local file that is its number on the disk, which sees through links and letter case.
    For a URL it is the kind of service and the key. Endpoints are left out, since one server has
    many names.
    """
    if not is_url(address):
        path = local_path(address)
        yield os.path.normcase(os.path.realpath(path))
        try:
            if (status := path.stat()).st_ino:
                yield status.st_dev, status.st_ino
        except OSError:
            pass
        return
    parts = urlsplit(str(address).replace("[", "%5B").replace("]", "%5D"))
    if parts.scheme in ("http", "https"):  # S3 serves a bucket under a path or a host name
        for bucket in ("", (parts.hostname or "").partition(".")[0]):
            yield "s3", _key(f"{bucket}/{unquote(parts.path)}")
        return
    need_protocols(str(address))
    service = fsspec.get_filesystem_class(str(address).partition("://")[0])
    protocol = service.protocol if isinstance(service.protocol, str) else service.protocol[0]
    yield protocol, _key(service._strip_protocol(str(address)))


def _key(path: str) -> str:
    return posixpath.normpath("/" + path.strip("/"))


def _with_parents(address: PathLike) -> Iterator[Any]:
    if is_url(address):
        for protocol, key in _identities(address):
            while key != "/":
                yield protocol, key
                key = posixpath.dirname(key)
        return
    path = local_path(address)
    for folder in {path, *path.parents, *Path(os.path.realpath(path)).parents}:
        yield from _identities(folder)
