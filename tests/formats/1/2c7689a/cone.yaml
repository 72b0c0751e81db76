geometry: {source_to_axis_mm: 100, source_to_detector_mm: 200, pixel_mm: 2}
system: {detector_blur_fwhm_mm: 1.5, source_blur_fwhm_mm: 2, readout_noise_photons: 2}
simulation:
  detector_shape: [4, 16]
  views: 24
  phantom: [{shape: ellipsoid, center_mm: [0, 1, 0], size_mm: [8, 8, 9], attenuation_per_mm: 0.05}]
