// A layer of recon/learned/network.py, as in cpu/convolution.h: state += convolve(source) + biases, and a rectified copy.
// Arrays are [plane][line][voxel][channel], with channels in fours. A thread keeps four channels of a few neighbouring
// voxels in registers, so that each load serves eight products. A voxel's terms are added in the same order wherever
// it lies, so tiles meet with no seam.
#include "device.cuh"

constexpr int LAYER_VOXELS = 4;

struct alignas(16) Four {
  float channel[4];
};

// Strides are in fours.
struct Layer {
  Offset source_stride[2], state_stride[2];  // of a plane and of a line; the rectified copy is contiguous
  int lines, voxels;                         // of the state
  int taps[3], inputs, outputs;              // the last two in fours
  int padding;
};

KERNEL add_layer(const Four* __restrict__ source, const Four* __restrict__ weights, const Four* __restrict__ biases,
                 Four* state, Four* rectified, Layer l) {
  const unsigned index = blockIdx.x * blockDim.x + threadIdx.x, runs = (l.voxels + LAYER_VOXELS - 1) / LAYER_VOXELS;
  const int output = index % l.outputs, first = index / l.outputs % runs * LAYER_VOXELS, line = index / l.outputs / runs;
  const Offset plane = blockIdx.y;
  if (line >= l.lines) return;

  Four sums[LAYER_VOXELS] = {};
  weights += output;
#pragma unroll 1
  for (int tap = 0; tap < l.taps[0] * l.taps[1]; tap++) {
    const Four* row = source + (plane + tap / l.taps[1]) * l.source_stride[0] + (line + tap % l.taps[1]) * l.source_stride[1];
#pragma unroll 1
    for (int k = 0; k < l.taps[2] * l.inputs; k++, weights += 4 * l.outputs) {  // the taps along a line are one run
      Four values[LAYER_VOXELS];
#pragma unroll
      for (int v = 0; v < LAYER_VOXELS; v++) values[v] = row[min(first + v, l.voxels - 1) * l.inputs + k];
#pragma unroll
      for (int input = 0; input < 4; input++) {
        const Four factors = weights[input * l.outputs];
#pragma unroll
        for (int n = 0; n < 4 * LAYER_VOXELS; n++) sums[n / 4].channel[n % 4] += values[n / 4].channel[input] * factors.channel[n % 4];
      }
    }
  }

  const Four bias = biases[output];
  state += plane * l.state_stride[0] + line * l.state_stride[1] + output;
  rectified += (plane * l.lines + line) * l.voxels * l.outputs + output;
#pragma unroll
  for (int v = 0; v < LAYER_VOXELS; v++) {
    if (first + v >= l.voxels) continue;
    Four total = state[(first + v) * l.outputs], positive;
#pragma unroll
    for (int c = 0; c < 4; c++) positive.channel[c] = fmaxf(total.channel[c] += bias.channel[c] + sums[v].channel[c], 0.0f);
    state[(first + v) * l.outputs] = total, rectified[(first + v) * l.outputs] = positive;
  }
}
