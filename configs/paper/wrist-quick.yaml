# Over wrist.yaml: a small slab through the radius, with half the views.
simulation: {detector_shape: [8, 420], views: 360, photons: 6.0e+4}
volume: {shape: [4, 170, 200], voxel_mm: 0.2, center_mm: [0, -2, -6]}
