system: {detector_blur_fwhm_mm: 0.42, source_blur_fwhm_mm: 0.88}
