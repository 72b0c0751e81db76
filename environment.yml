# cbct-mbir for NVIDIA GPUs, on a machine that has only their driver. From this folder:
#
#   conda env create -f environment.yml && conda activate cbct-mbir
name: cbct-mbir
channels: [conda-forge, nodefaults]
dependencies:
  - python>=3.11
  - pycuda>=2024.1
  - cuda-version=12.*  # CUDA 13 has dropped the V100, and needs a driver from 580 on
  - cuda-nvrtc>=12.8
  - libcufft
  - mpi4py>=4.0  # for several GPUs
  - mpich
  - cxx-compiler  # for the CPU's kernels
  - pip
  - pip:
      - .
