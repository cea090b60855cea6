"""Text as people save it, for every reader: bytes to lines, lines to cells, cells to values."""
