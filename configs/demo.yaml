# A small cone-beam scan with the blur of the paper's main case, its scenario d.
geometry: {source_to_axis_mm: 600, source_to_detector_mm: 1200, pixel_mm: 0.25}
system: {detector_blur_fwhm_mm: 0.34, source_blur_fwhm_mm: 0.70, readout_noise_photons: 1.9}
simulation: {phantom: demo, detector_shape: [64, 208], views: 240, photons: 3.0e+4, oversampling: 2}
volume: {shape: [48, 192, 192], voxel_mm: 0.125}
