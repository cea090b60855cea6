"""Return-level maps: NetCDF and Zarr in, a block of cells at a time, CF NetCDF out."""
