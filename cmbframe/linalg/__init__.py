"""Linear algebra that knows no sky: operators, templates, projections and conjugate gradients."""
