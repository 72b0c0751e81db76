# A rod of water with two bones in it, in cone-beam, for `make attenuation`. Triples are z, y, x.
geometry: {source_to_axis_mm: 400, source_to_detector_mm: 600, pixel_mm: 0.75}
system: {detector_blur_fwhm_mm: 0.8, focal_spot_fwhm_mm: 1.0, photons_per_count: 1}
volume: {shape: [8, 220, 220], voxel_mm: 0.5}
simulation:
  detector_shape: [32, 240]
  views: 240
  phantom:
    - {shape: cylinder, center_mm: [0, 1, 2], size_mm: [400, 90, 100], attenuation_per_mm: 0.0206}
    - {shape: cylinder, center_mm: [0, 18, -20], size_mm: [400, 20, 20], attenuation_per_mm: -0.0206}
    - {shape: cylinder, center_mm: [0, 18, -20], size_mm: [400, 20, 20], attenuation_per_mm: 0.0604, material: bone}
    - {shape: ellipsoid, center_mm: [0, -15, 25], size_mm: [12, 12, 12], attenuation_per_mm: -0.0206}
    - {shape: ellipsoid, center_mm: [0, -15, 25], size_mm: [12, 12, 12], attenuation_per_mm: 0.0604, material: bone}
