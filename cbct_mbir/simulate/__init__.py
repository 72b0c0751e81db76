"""Simulated scans and calibration frames."""
