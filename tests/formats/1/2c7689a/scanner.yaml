# From `cbct-mbir characterize`. Pass it with -c.
geometry:
  axis_column: 23.495
  tilt_deg: 0.0
  direction: as-given
  slant_deg: 0.0
scan:
  air_level: 20000.0
  beam_hardening: [1.0]
  scatter: 0.0
system:
  photons_per_count: 1.0
  detector_blur_fwhm_mm: 0.7
  source_blur_fwhm_mm: 1.1
