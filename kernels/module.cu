// Every kernel, as the one module that NVRTC compiles when a GPU is first used.
#include "arrays.cu"
#include "back.cu"
#include "forward.cu"
#include "stage.cu"
#include "warp.cu"
