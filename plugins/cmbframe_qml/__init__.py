"""The optimal quadratic estimator, for splits, simulations and null tests."""

__all__: list[str] = []
