system: {detector_blur_fwhm_mm: 0.70, source_blur_fwhm_mm: 0.34}
