"""Blur, noise covariance and penalties."""
