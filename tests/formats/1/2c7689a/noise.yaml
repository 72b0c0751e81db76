# From `cbct-mbir characterize`. Pass it with -c.
system:
  photons_per_count: 1.0228
  detector_blur_fwhm_mm: 0.39733
