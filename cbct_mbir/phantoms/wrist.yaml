# A stylised wrist, with its arm along z. Attenuations add up to fat (0.01875), soft tissue (0.0215),
# cartilage and tendon (0.0245) and bone (0.06044). Triples are z, y, x.
- {shape: cylinder, center_mm: [0, 0, 0], size_mm: [400, 54, 76], attenuation_per_mm: 0.01875}  # fat
- {shape: cylinder, center_mm: [0, 0, 0], size_mm: [400, 48, 70], attenuation_per_mm: 0.00275}  # soft tissue
# Tendons
- {shape: cylinder, center_mm: [0, -17, -16], size_mm: [400, 3.5, 5], attenuation_per_mm: 0.003}
- {shape: cylinder, center_mm: [0, -19, 12], size_mm: [400, 3.5, 5], attenuation_per_mm: 0.003}
- {shape: cylinder, center_mm: [0, 18, -4], size_mm: [400, 3.5, 5], attenuation_per_mm: 0.003}
# Radius: cartilage, cortex, marrow of fat, and trabeculae
- {shape: ellipsoid, center_mm: [-12, 3, -10], size_mm: [37.6, 23.6, 31.6], attenuation_per_mm: 0.003}
- {shape: ellipsoid, center_mm: [-12, 3, -10], size_mm: [36, 22, 30], attenuation_per_mm: 0.03594, material: bone}
- {shape: ellipsoid, center_mm: [-12, 3, -10], size_mm: [34.2, 20.2, 28.2], attenuation_per_mm: -0.04169, material: bone}
- {shape: ellipsoid, center_mm: [-12, 3, -10], size_mm: [34.2, 20.2, 28.2], attenuation_per_mm: 0.04169, material: bone,
   trabeculae: {spacing_mm: 0.9, fill: 0.28}}
# Ulna: cartilage, cortex, marrow of fat, and trabeculae
- {shape: ellipsoid, center_mm: [-12, 4, 18], size_mm: [33.6, 16.6, 16.6], attenuation_per_mm: 0.003}
- {shape: ellipsoid, center_mm: [-12, 4, 18], size_mm: [32, 15, 15], attenuation_per_mm: 0.03594, material: bone}
- {shape: ellipsoid, center_mm: [-12, 4, 18], size_mm: [30.2, 13.2, 13.2], attenuation_per_mm: -0.04169, material: bone}
- {shape: ellipsoid, center_mm: [-12, 4, 18], size_mm: [30.2, 13.2, 13.2], attenuation_per_mm: 0.04169, material: bone,
   trabeculae: {spacing_mm: 0.9, fill: 0.28}}
# Scaphoid: cartilage, cortex, marrow of fat, and trabeculae
- {shape: ellipsoid, center_mm: [13, 3, -19], size_mm: [13.6, 13.6, 16.6], attenuation_per_mm: 0.003}
- {shape: ellipsoid, center_mm: [13, 3, -19], size_mm: [12, 12, 15], attenuation_per_mm: 0.03594, material: bone}
- {shape: ellipsoid, center_mm: [13, 3, -19], size_mm: [10.2, 10.2, 13.2], attenuation_per_mm: -0.04169, material: bone}
- {shape: ellipsoid, center_mm: [13, 3, -19], size_mm: [10.2, 10.2, 13.2], attenuation_per_mm: 0.04169, material: bone,
   trabeculae: {spacing_mm: 0.9, fill: 0.28}}
# Lunate: cartilage, cortex, marrow of fat, and trabeculae
- {shape: ellipsoid, center_mm: [14, 4, -1], size_mm: [13.6, 15.6, 15.6], attenuation_per_mm: 0.003}
- {shape: ellipsoid, center_mm: [14, 4, -1], size_mm: [12, 14, 14], attenuation_per_mm: 0.03594, material: bone}
- {shape: ellipsoid, center_mm: [14, 4, -1], size_mm: [10.2, 12.2, 12.2], attenuation_per_mm: -0.04169, material: bone}
- {shape: ellipsoid, center_mm: [14, 4, -1], size_mm: [10.2, 12.2, 12.2], attenuation_per_mm: 0.04169, material: bone,
   trabeculae: {spacing_mm: 0.9, fill: 0.28}}
# Triquetrum: cartilage, cortex, marrow of fat, and trabeculae
- {shape: ellipsoid, center_mm: [11.5, 4, 17], size_mm: [12.6, 12.6, 14.6], attenuation_per_mm: 0.003}
- {shape: ellipsoid, center_mm: [11.5, 4, 17], size_mm: [11, 11, 13], attenuation_per_mm: 0.03594, material: bone}
- {shape: ellipsoid, center_mm: [11.5, 4, 17], size_mm: [9.2, 9.2, 11.2], attenuation_per_mm: -0.04169, material: bone}
- {shape: ellipsoid, center_mm: [11.5, 4, 17], size_mm: [9.2, 9.2, 11.2], attenuation_per_mm: 0.04169, material: bone,
   trabeculae: {spacing_mm: 0.9, fill: 0.28}}
