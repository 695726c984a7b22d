"""The data model ``d = R s + T t + n`` as linear algebra, which plugins and the core exchange.

Its public names are those in :mod:`cmbframe.interfaces`.
"""

# The interfaces and these modules use each other's types, and load in the order that it gives.
import cmbframe.interfaces  # noqa: F401
