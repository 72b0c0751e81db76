"""Finds beam hardening and scatter."""
