"""One fit of a Dask frame, as passes over its partitions."""
