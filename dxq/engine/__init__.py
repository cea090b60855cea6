"""The Dask cluster, the bag and the folder's lock. Knows no format and no formula."""
