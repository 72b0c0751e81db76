"""A tiny network that learns, from the scan alone, to tell the object from the noise in its deblurred FDK.

`samples` takes blocks of that volume with draws of their noise, `training` fits the `network` to them, and
the `denoiser` applies it between two linear filters. `fdk` puts these together. docs/explanations/learned.md
has the method.
"""
