system: {detector_blur_fwhm_mm: 0.25, source_blur_fwhm_mm: 0.52}
