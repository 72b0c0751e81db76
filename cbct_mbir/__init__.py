"""Model-based reconstruction for flat-panel cone-beam CT."""
