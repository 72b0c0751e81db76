# Over wrist.yaml: the reference scan, with a spot half the size and noise of its own.
system: {source_blur_fwhm_mm: 0.45}
simulation: {seed: 1}
