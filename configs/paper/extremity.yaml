# Section 2.4 of the paper. It gives no number of views, so this takes the bench's. Add a scenario for the blur.
geometry: {source_to_axis_mm: 600, source_to_detector_mm: 1200, pixel_mm: 0.14}
system: {readout_noise_photons: 1.9}
simulation: {phantom: extremity, detector_shape: [1, 1750], views: 720, photons: 1.0e+6, oversampling: 4}
volume: {shape: [1, 1000, 1000], voxel_mm: 0.1}
deblur: {threshold: 0.01}
reconstruction: {method: correlated, tolerance: 3.0e-3}
