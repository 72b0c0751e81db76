// What turns a real FFT into the orthonormal DCT-II of the same length, along the last axis (Makhoul, 1980). With the
// even samples first and the odd ones reversed after them, cosine k is the real part of the twiddled term k, and
// cosine n - k is minus its imaginary part. Only `lines` is strided, and these kernels also transpose it.
#include "strided.cuh"

// Calls work(own, k) for each of the thread's places k along its line.
template <class Work>
DEVICE void along_line(const Extent& extent, Work work) {
  const Elements own(extent);
#pragma unroll
  for (int j = 0; j < PER_THREAD; j++)
    if (j < own.count) work(own, own.place(j));
}

KERNEL reorder_samples(Operand lines, Operand reordered, Extent extent, int back) {
  along_line(extent, [&](const Elements& own, Offset k) {
    float& moved = own.at<float>(reordered, k & 1 ? extent.count[2] - 1 - (k >> 1) : k >> 1);
    if (back) own.at<float>(lines, k) = moved;
    else moved = own.at<float>(lines, k);
  });
}

// In both of these, the extent is the spectrum's.
KERNEL cosines_from_terms(Operand lines, Operand spectrum, Operand twiddles, Extent extent, Offset length) {
  along_line(extent, [&](const Elements& own, Offset k) {
    const Complex term = product(own.at<Complex>(spectrum, k), own.at<Complex>(twiddles, k));
    own.at<float>(lines, k) = term.real;
    if (k && 2 * k < length) own.at<float>(lines, length - k) = -term.imaginary;
  });
}

KERNEL terms_from_cosines(Operand lines, Operand spectrum, Operand twiddles, Extent extent, Offset length) {
  along_line(extent, [&](const Elements& own, Offset k) {
    Complex term = product({own.at<float>(lines, k), k ? -own.at<float>(lines, length - k) : 0}, own.at<Complex>(twiddles, k));
    if (2 * k == length) term.imaginary = 0;  // cuFFT insists that the highest term is real, which rounding spoils
    own.at<Complex>(spectrum, k) = term;
  });
}
