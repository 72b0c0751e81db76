"""Numbers that several parts of the product must agree on."""

# A reading of no photons is taken as half a photon, so that its log and its variance exist.
FEWEST_PHOTONS = 0.5
SIGMA_PER_MEDIAN_DEVIATION = 1.4826  # for Gaussian noise
SIGMA_PER_FWHM = 0.42466090014400953  # of a Gaussian: 1 / sqrt(8 log 2)
