# Over wrist.yaml: a thin slab through the radius and ulna, with a third of the views.
simulation: {detector_shape: [12, 420], views: 240, photons: 9.0e+4}
volume: {shape: [6, 280, 400], voxel_mm: 0.2}
