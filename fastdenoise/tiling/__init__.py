"""One plan of overlapping tiles, run locally, on Dask or on MPI."""
