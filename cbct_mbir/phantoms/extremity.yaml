# After figure 3 of the paper. Attenuations add up to its fat (0.01875), muscle (0.0215), bone (0.06044),
# and line pairs and disc (0.03). Triples are z, y, x.
- {shape: cylinder, center_mm: [0, 0, 0], size_mm: [400, 84, 94], attenuation_per_mm: 0.01875}  # fat
- {shape: cylinder, center_mm: [0, 2, -12], size_mm: [400, 62, 56], attenuation_per_mm: 0.00275}  # muscle
# Two bones: cortex, marrow of fat, and trabeculae
- {shape: cylinder, center_mm: [0, 6, -6], size_mm: [400, 28, 30], attenuation_per_mm: 0.03894, material: bone}
- {shape: cylinder, center_mm: [0, 6, -6], size_mm: [400, 23, 25], attenuation_per_mm: -0.04169, material: bone}
- {shape: cylinder, center_mm: [0, 6, -6], size_mm: [400, 23, 25], attenuation_per_mm: 0.04169, material: bone,
   trabeculae: {spacing_mm: 0.8, fill: 0.3}}
- {shape: cylinder, center_mm: [0, -14, -25], size_mm: [400, 13, 15], attenuation_per_mm: 0.03894, material: bone, angle_deg: 30}
- {shape: cylinder, center_mm: [0, -14, -25], size_mm: [400, 9, 11], attenuation_per_mm: -0.04169, material: bone, angle_deg: 30}
- {shape: cylinder, center_mm: [0, -14, -25], size_mm: [400, 9, 11], attenuation_per_mm: 0.04169, material: bone, angle_deg: 30,
   trabeculae: {spacing_mm: 0.8, fill: 0.3}}
# The disc, with 10 mm of fat around its centre
- {shape: cylinder, center_mm: [0, 0, 30], size_mm: [400, 10, 10], attenuation_per_mm: 0.01125}
# Line pairs: bars of 0.5, 0.3, 0.25 and 0.2 mm
- {shape: box, center_mm: [0, -22, 14.0], size_mm: [400, 4, 0.5], attenuation_per_mm: 0.01125}
- {shape: box, center_mm: [0, -22, 15.0], size_mm: [400, 4, 0.5], attenuation_per_mm: 0.01125}
- {shape: box, center_mm: [0, -22, 16.0], size_mm: [400, 4, 0.5], attenuation_per_mm: 0.01125}
- {shape: box, center_mm: [0, -22, 17.0], size_mm: [400, 4, 0.5], attenuation_per_mm: 0.01125}
- {shape: box, center_mm: [0, -22, 20.0], size_mm: [400, 4, 0.3], attenuation_per_mm: 0.01125}
- {shape: box, center_mm: [0, -22, 20.6], size_mm: [400, 4, 0.3], attenuation_per_mm: 0.01125}
- {shape: box, center_mm: [0, -22, 21.2], size_mm: [400, 4, 0.3], attenuation_per_mm: 0.01125}
- {shape: box, center_mm: [0, -22, 21.8], size_mm: [400, 4, 0.3], attenuation_per_mm: 0.01125}
- {shape: box, center_mm: [0, -27, 14.0], size_mm: [400, 4, 0.25], attenuation_per_mm: 0.01125}
- {shape: box, center_mm: [0, -27, 14.5], size_mm: [400, 4, 0.25], attenuation_per_mm: 0.01125}
- {shape: box, center_mm: [0, -27, 15.0], size_mm: [400, 4, 0.25], attenuation_per_mm: 0.01125}
- {shape: box, center_mm: [0, -27, 15.5], size_mm: [400, 4, 0.25], attenuation_per_mm: 0.01125}
- {shape: box, center_mm: [0, -27, 20.0], size_mm: [400, 4, 0.2], attenuation_per_mm: 0.01125}
- {shape: box, center_mm: [0, -27, 20.4], size_mm: [400, 4, 0.2], attenuation_per_mm: 0.01125}
- {shape: box, center_mm: [0, -27, 20.8], size_mm: [400, 4, 0.2], attenuation_per_mm: 0.01125}
- {shape: box, center_mm: [0, -27, 21.2], size_mm: [400, 4, 0.2], attenuation_per_mm: 0.01125}
