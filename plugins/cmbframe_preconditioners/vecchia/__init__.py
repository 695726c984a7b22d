"""The preconditioner ``vecchia``: a sparse inverse of the pixels' covariance, with no transform.

``tiles`` has the method, and ``scalar`` and ``polarised`` supply the covariances that it needs.
"""

from .preconditioner import Vecchia

__all__ = ["Vecchia"]
