"""The Dask cluster and the bag. Knows no format and no formula."""
