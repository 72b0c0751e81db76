"""Layers of settings, from YAML text or --set: how they merge, and how they are checked."""
