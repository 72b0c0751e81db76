"""Image quality, measured on any volume."""
