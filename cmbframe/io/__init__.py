"""Files: run files, maps, tables, time streams and results."""
