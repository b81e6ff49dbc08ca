"""A Dask frame: passes over its partitions, and the design that one pass learns."""
