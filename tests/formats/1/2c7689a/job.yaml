geometry: {source_to_axis_mm: 100, source_to_detector_mm: 200, pixel_mm: 0.6}
scan: {air_level: 20000}
system: {detector_blur_fwhm_mm: 0.7, source_blur_fwhm_mm: 1.1, photons_per_count: 1, readout_noise_photons: 2}
