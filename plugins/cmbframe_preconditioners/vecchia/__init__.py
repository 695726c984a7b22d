"""The preconditioner ``vecchia``: a sparse inverse of the pixels' covariance, with no transform.

It is a sparse inverse Cholesky factor of ``S``, made from the pixels' positions, their true noise,
and the correlation functions of the sky and of correlated noise. On each level of a quadtree, tiles
of 16 points are whitened given their neighbours (``tiles``). Its work grows with the observed area.
The set-up costs about as much as fifty iterations, and for each map with signal it takes 300 to 900
bytes an observed pixel for I, and up to 1600 for Q and U (``rows``). Numba compiles its loops on
first use, which takes some seconds once.

Temperature (``scalar``)
    A tile sees 60 neighbours, or up to 210 where the spectrum is steep.
Q and U (``polarised``, ``pairs``, ``exact``)
    E and B each have their own power. Coarse points are means whose covariances are summed exactly,
    so that E does not alias into B. A small margin keeps the factor positive definite. It counts
    only waves that vary between the points, so strong foregrounds at low l cost few iterations.
    A wave at the mask's edge is partly E and partly B, and what tells them apart is not local: so
    Q and U take two or three times the iterations of I.
Levels or maps that hold only noise (``single``)
    They need no factor.
Several channels (``combinations``)
    Weights combine them into nearly independent maps, each with its own factor. The weights follow
    a change of spectral index at no cost.
Unlike beams (``prediction``)
    Filters take out what those weights leave of a component.
Unlike masks, depths and grids (``cover``)
    The weights follow each pixel's depths, and overlapping stacks of maps cover the rest.
A modulated foreground (``single``)
    Its part of each sum has the modulation for an envelope, as correlated noise has the depth.
Offsets and ``lmin`` (``templates``)
    A few templates are refitted with the factors' own weights.
A new spectrum (``preconditioner``)
    The factors are made anew only when signal plus noise has moved tenfold from the start. The
    powers are then rounded to a factor of 4, so that later steps share the factors.

It leaves out TE, noise between Stokes parameters, and correlation across the edge of a periodic
patch. It follows a ratio of up to 100 between the variances of a pixel's Q and U; beyond that,
``modulated`` is better, though ``auto`` does not notice. For deep temperature it borrows the Wiener
filter of ``extension``, only to tighten the bound on the error.
"""

from .preconditioner import Vecchia

__all__ = ["Vecchia"]
