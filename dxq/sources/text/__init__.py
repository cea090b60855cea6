"""Files as people save them, for every reader: archives to bytes, to lines, cells and values."""
