"""NOAA's GHCN-Daily, in every form in which it is handed out."""
