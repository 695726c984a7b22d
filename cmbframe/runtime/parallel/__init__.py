"""Where work runs: threads, Dask workers, and data that stay on those workers."""
