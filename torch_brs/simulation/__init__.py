"""Monte Carlo studies: designs, batched replication, a result store and Dask."""
