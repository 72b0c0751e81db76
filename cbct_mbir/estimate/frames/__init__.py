"""Finds what turns stored frames into transmission: defects, blank views, the air level and its drift."""
