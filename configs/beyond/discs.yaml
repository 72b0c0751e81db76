# Discs of fat, muscle and bone, and one of medium contrast at x = 10 mm, with the blur of scenario d.
geometry: {source_to_axis_mm: 600, source_to_detector_mm: 1200, pixel_mm: 0.14}
system: {detector_blur_fwhm_mm: 0.34, source_blur_fwhm_mm: 0.70, readout_noise_photons: 1.9}
volume: {shape: [1, 500, 500], voxel_mm: 0.1}
simulation:
  detector_shape: [1, 900]
  views: 360
  photons: 1.0e+6
  phantom:
    - {shape: cylinder, size_mm: [9, 48, 48], attenuation_per_mm: 0.01875}
    - {shape: cylinder, center_mm: [0, 0, -12], size_mm: [9, 18, 18], attenuation_per_mm: 0.00275}
    - {shape: cylinder, center_mm: [0, 0, -12], size_mm: [9, 12, 12], attenuation_per_mm: 0.03894}
    - {shape: cylinder, center_mm: [0, 0, 10], size_mm: [9, 10, 10], attenuation_per_mm: 0.01125}
