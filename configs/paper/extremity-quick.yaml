# Over extremity.yaml: a phantom a quarter the size, so that the pixels can stay finer than the blur.
geometry: {pixel_mm: 0.2}
volume: {shape: [1, 176, 224], voxel_mm: 0.125}
simulation:
  detector_shape: [1, 300]
  views: 180
  photons: 1.5e+6
  phantom:
    - {shape: cylinder, size_mm: [9, 20, 26], attenuation_per_mm: 0.01875}
    - {shape: cylinder, center_mm: [0, 2, -5], size_mm: [9, 10, 10], attenuation_per_mm: 0.04169,
       trabeculae: {spacing_mm: 0.8, fill: 0.3}}
    - {shape: cylinder, center_mm: [0, 0, 7], size_mm: [9, 5, 5], attenuation_per_mm: 0.01125}
    - {shape: box, center_mm: [0, -6.5, -0.6], size_mm: [9, 3, 0.3], attenuation_per_mm: 0.01125}
    - {shape: box, center_mm: [0, -6.5, 0.0], size_mm: [9, 3, 0.3], attenuation_per_mm: 0.01125}
    - {shape: box, center_mm: [0, -6.5, 0.6], size_mm: [9, 3, 0.3], attenuation_per_mm: 0.01125}
