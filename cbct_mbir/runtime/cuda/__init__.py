"""Arrays that live on a GPU, through PyCUDA, NVRTC and cuFFT."""
