"""File formats that scans and volumes have in common."""
