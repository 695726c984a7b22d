"""Inference of the lensing potential."""

__all__: list[str] = []
