"""Large maps in temporary files, so that they take no memory while they are not read.

A model copies what it needs from its maps, and reads them again only if it is set up anew.
"""

import mmap
import tempfile
from collections.abc import Mapping

import numpy as np
from pydantic import BaseModel

from cmbframe._utils.arrays import Array
from cmbframe._utils.origins import origin_of, with_origin, without_origin

_LARGE = 2**20  # numbers


def paged(values: Array) -> Array:
    """The same read-only array, backed by a file if it is large and there is room for one."""
    if values.size < _LARGE or not hasattr(mmap, "MADV_DONTNEED"):
        return values
    try:
        with tempfile.TemporaryFile() as file:
            file.write(np.ascontiguousarray(values).data)
            file.flush()
            pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError:
        return values
    return with_origin(np.ndarray(values.shape, values.dtype, pages), origin_of(values))


def page_out(options: object) -> None:
    """Give back the memory of the :func:`paged` arrays among these options, at any depth."""
    match options:
        case np.ndarray() if isinstance(pages := without_origin(options).base, mmap.mmap):
            pages.madvise(mmap.MADV_DONTNEED)
        case BaseModel():
            page_out(vars(options))
        case Mapping():
            page_out(list(options.values()))
        case list() | tuple():
            for item in options:
                page_out(item)
