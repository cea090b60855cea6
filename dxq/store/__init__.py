"""The format of a result folder: its paths, its columns and how to read it."""
