# A small limb for `make demo`. Triples are z, y, x.
- {shape: cylinder, center_mm: [0, 0, 0], size_mm: [200, 20, 22], attenuation_per_mm: 0.0215}  # soft tissue
# A bone: cortex, marrow and trabeculae
- {shape: cylinder, center_mm: [0, 1, -3.5], size_mm: [200, 12, 11], attenuation_per_mm: 0.03894, material: bone}
- {shape: cylinder, center_mm: [0, 1, -3.5], size_mm: [200, 10, 9], attenuation_per_mm: -0.04169, material: bone}
- {shape: cylinder, center_mm: [0, 1, -3.5], size_mm: [200, 10, 9], attenuation_per_mm: 0.04169, material: bone,
   trabeculae: {spacing_mm: 0.9, fill: 0.3}}
# A ball, and bars of 0.3 mm
- {shape: ellipsoid, center_mm: [0, 3, 6.3], size_mm: [4, 4, 4], attenuation_per_mm: 0.02}
- {shape: box, center_mm: [0, -4.5, 4.0], size_mm: [4, 3, 0.3], attenuation_per_mm: 0.03894, material: bone}
- {shape: box, center_mm: [0, -4.5, 4.6], size_mm: [4, 3, 0.3], attenuation_per_mm: 0.03894, material: bone}
- {shape: box, center_mm: [0, -4.5, 5.2], size_mm: [4, 3, 0.3], attenuation_per_mm: 0.03894, material: bone}
- {shape: box, center_mm: [0, -4.5, 5.8], size_mm: [4, 3, 0.3], attenuation_per_mm: 0.03894, material: bone}
