# Fill in whatever is required, then: cbct-mbir reconstruct SCAN -c THIS.yaml --auto -o volume.h5
# --auto finds alignment, blurs and corrections. `cbct-mbir characterize scan` shows the evidence.
geometry:
  source_to_axis_mm: 100.0           # from the focal spot to the rotation axis
  source_to_detector_mm: 200.0       # from the focal spot to the detector
  # parallel: true                   # for a parallel beam, in place of the two distances
  pixel_mm: 0.6                      # of the stored frames; or [row pitch, column pitch]
  # angles_deg: {"start": 0, "step": 1} # or a list
  # axis_column: "auto"              # where the rotation axis projects, from 0; default: the middle
  # tilt_deg: "auto"                 # the detector's rotation in its own plane
  # shifts_px: "auto"                # jitter and drift; or {file: shifts.txt}. See the manual for vectors and helices
  # direction: "auto"                # or as-given, or reversed
scan:
  air_level: 20000.0                 # the unattenuated signal; default: from flat frames, else estimated
  # binning: 4                       # for a quick first look
system:
  detector_blur_fwhm_mm: 0.7         # the scintillator's; auto finds it from the noise in air
  # focal_spot_fwhm_mm: "auto"       # at the source; auto finds it from the object's edges
  photons_per_count: 1.0             # default: estimated from the noise in air
  source_blur_fwhm_mm: 1.1
  readout_noise_photons: 2.0
volume:
  # shape: [100, 500, 500]           # z, y, x; default: the field of view
  # voxel_mm: 0.1                    # default: the pixel at the axis
reconstruction:
  # method: "wiener-fdk"             # about as fast as fdk; default: correlated or one-stage, by the data
  # resolution_mm: 0.3               # the width of an edge; default: the sharpest within FDK's noise
