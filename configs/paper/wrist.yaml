# The bench of section 2.6, with a simulated wrist. The paper's spot is a rectangle of 1.3 mm, which has the
# variance of a Gaussian of 0.9 mm. It states no dose.
geometry: {source_to_axis_mm: 600, source_to_detector_mm: 1180, pixel_mm: 0.388}
system: {detector_blur_fwhm_mm: 0.34, source_blur_fwhm_mm: 0.9, readout_noise_photons: 1.9}
simulation: {phantom: wrist, detector_shape: [176, 512], views: 720, photons: 3.0e+4, oversampling: 2}
volume: {shape: [210, 600, 600], voxel_mm: 0.15}
deblur: {threshold: 0.03}  # at this dose, the paper's 0.01 leaves streaks
reconstruction: {method: correlated, tolerance: 5.0e-3}
