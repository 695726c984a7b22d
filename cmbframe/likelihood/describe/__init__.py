"""The groups of a result that any method can give: the sky, the fit, errors and band windows."""
