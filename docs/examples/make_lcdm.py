"""Write cmbframe's built-in spectra: the Planck 2018 best-fit LCDM model, lensed and unlensed.

Needs CAMB (``pip install camb``). From the root of the repository:

    python docs/examples/make_lcdm.py cmbframe/model/spectra
"""

import sys
from pathlib import Path

import camb
import numpy as np

from cmbframe.model.spectra.cosmologies import PLANCK_2018

LMAX = 10_000


def main(folder: Path) -> None:
    # Beyond l = 4000 the spectrum is mostly lensing, which needs the potential to high k.
    parameters = camb.set_params(**PLANCK_2018, lmax=LMAX + 500, lens_potential_accuracy=4)
    results = camb.get_results(parameters)
    lensed = results.get_lensed_scalar_cls(LMAX, CMB_unit="muK")
    write(folder / "lcdm.txt", "L TT EE BB TE", lensed)
    unlensed = results.get_unlensed_scalar_cls(LMAX, CMB_unit="muK")
    potential = results.get_lens_potential_cls(LMAX)[:, 0]
    write(folder / "unlensed.txt", "L TT EE BB TE PP", np.column_stack([unlensed, potential]))


def write(path: Path, header: str, spectra: np.ndarray) -> None:
    table = np.column_stack([np.arange(LMAX + 1), spectra])[2:]
    np.savetxt(path, table, fmt=["%d"] + spectra.shape[1] * ["%.5g"], header=header)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
