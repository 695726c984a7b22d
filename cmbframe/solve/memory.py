"""How much memory solving takes."""

import numpy as np


def keep_freed_memory() -> None:
    """Have the C library reuse a solve's temporaries, and not fault each in from the system anew.

    glibc keeps freed memory up to twice the largest block of under 32 MiB that it has seen freed.
    On a flat patch that saves a tenth of the time. Elsewhere it does nothing.
    """
    np.empty(31 << 20, np.uint8)
