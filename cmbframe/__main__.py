"""``python -m cmbframe``."""

from cmbframe.cli import main

main()
