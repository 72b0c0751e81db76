# From `cbct-mbir characterize`. Pass it with -c.
geometry:
  direction: as-given
  axis_column: 23.495
  tilt_deg: 0.0
