"""`cbct-mbir batch`: the scans and their names, running each, and the report on all."""
