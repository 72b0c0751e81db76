"""A scanner's blur, noise and alignment, from its own images."""
