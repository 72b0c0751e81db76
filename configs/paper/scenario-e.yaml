system: {detector_blur_fwhm_mm: 0.00, source_blur_fwhm_mm: 0.77}
