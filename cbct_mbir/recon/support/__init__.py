"""What lies outside the grid, the detector or the measured frequencies, and how a solve allows for it."""
