"""Where work runs, on threads or Dask, and within how much memory."""
