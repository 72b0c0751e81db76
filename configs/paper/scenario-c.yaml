system: {detector_blur_fwhm_mm: 0.55, source_blur_fwhm_mm: 0.55}
