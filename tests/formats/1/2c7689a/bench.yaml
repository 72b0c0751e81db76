geometry: {source_to_axis_mm: 100, source_to_detector_mm: 200, pixel_mm: 0.3}
system: {detector_blur_fwhm_mm: 0.4, focal_spot_fwhm_mm: 0.6}
simulation: {detector_shape: [32, 32], views: 1, photons: 1e7, edge: {angle_deg: 5}, pinhole_magnification: 3}
