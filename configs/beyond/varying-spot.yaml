# Five rods across the field of a compact scanner, whose anode lies to the left.
geometry: {source_to_axis_mm: 200, source_to_detector_mm: 400, pixel_mm: 0.25}
system:
  detector_blur_fwhm_mm: 0.3
  source_blur_fwhm_mm: 1.0
  anode: {angle_deg: 10, side: left}
volume: {voxel_mm: 0.15}
reconstruction: {method: one-stage, tolerance: 5.0e-3}
simulation:
  detector_shape: [1, 400]
  noise: false
  phantom:
    - {shape: cylinder, size_mm: [9, 4, 4], attenuation_per_mm: 0.02}
    - {shape: cylinder, center_mm: [0, 0, 19], size_mm: [9, 4, 4], attenuation_per_mm: 0.02}
    - {shape: cylinder, center_mm: [0, 0, -19], size_mm: [9, 4, 4], attenuation_per_mm: 0.02}
    - {shape: cylinder, center_mm: [0, 19, 0], size_mm: [9, 4, 4], attenuation_per_mm: 0.02}
    - {shape: cylinder, center_mm: [0, -19, 0], size_mm: [9, 4, 4], attenuation_per_mm: 0.02}
