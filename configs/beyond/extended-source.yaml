# A limb's width in a compact scanner with a large spot: bone rods at the axis and 45 mm from it. Triples are z, y, x.
geometry: {source_to_axis_mm: 400, source_to_detector_mm: 560, pixel_mm: 0.25}
system: {detector_blur_fwhm_mm: 0.25, focal_spot_fwhm_mm: 1.2, extended_source: true, readout_noise_photons: 1.9}
volume: {shape: [1, 640, 640], voxel_mm: 0.18}
reconstruction: {method: one-stage, tolerance: 3.0e-3}
simulation:
  detector_shape: [1, 660]
  views: 720
  photons: 1.0e+6
  phantom:
    - {shape: cylinder, size_mm: [400, 110, 110], attenuation_per_mm: 0.02}
    - {shape: cylinder, center_mm: [0, 0, 0], size_mm: [400, 8, 8], attenuation_per_mm: 0.04}
    - {shape: cylinder, center_mm: [0, 0, 45], size_mm: [400, 8, 8], attenuation_per_mm: 0.04}
    - {shape: cylinder, center_mm: [0, 45, 0], size_mm: [400, 8, 8], attenuation_per_mm: 0.04}
    - {shape: cylinder, center_mm: [0, 0, -45], size_mm: [400, 8, 8], attenuation_per_mm: 0.04}
    - {shape: cylinder, center_mm: [0, -45, 0], size_mm: [400, 8, 8], attenuation_per_mm: 0.04}
