"""The readers of tables by multipole: power spectra and beams."""

from cmbframe.io.beams import BeamTable, read_beam
from cmbframe.io.spectra import SpectrumTable, read_spectrum

__all__ = ["BeamTable", "SpectrumTable", "read_beam", "read_spectrum"]
