"""The CUDA back end, which launches kernels/*.cu."""
