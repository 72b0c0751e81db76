# The paper's bench, as someone who has yet to characterize it knows it.
geometry: {source_to_axis_mm: 600, source_to_detector_mm: 1180, pixel_mm: 0.388}
