"""The CUDA back end: PyCUDA compiling kernels/*.cu."""
