"""The same scores over partitions, on Dask."""
