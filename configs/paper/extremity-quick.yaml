# Over extremity.yaml: pixels and voxels 2.5 times as large, and a third of the views.
geometry: {pixel_mm: 0.35}
simulation: {detector_shape: [1, 640], views: 240, photons: 7.5e+6}
volume: {shape: [1, 400, 400], voxel_mm: 0.25}
