// A mock of the few cuFFT calls that the product makes, compiled against the real header. It is as strict as
// cuFFT's manual: about alignment, work areas and Hermitian input, and C2R destroys its input.
#include <cufft.h>
#include <dlfcn.h>

#include <complex>
#include <cstring>
#include <map>
#include <vector>

#include "stand_in.h"

namespace {

typedef std::complex<double> Number;
typedef std::complex<float> Stored;
typedef std::vector<Number> Numbers;

struct Plan {
  long long rows = 1, columns = 0, batch = 0;
  cufftType type{};
  cudaStream_t stream = nullptr;
  bool allocates = true;
  void* work = nullptr;

  long long terms() const { return columns / 2 + 1; }
  size_t real_bytes() const { return batch * rows * columns * sizeof(float); }
  size_t complex_bytes() const { return batch * rows * terms() * sizeof(Stored); }
};

std::map<cufftHandle, Plan> plans;
cufftHandle last_handle = 0;

// This library is preloaded, and must not bring the driver with it.
#define FROM_DRIVER(name) reinterpret_cast<decltype(&name)>(dlsym(dlopen("libcuda.so.1", RTLD_NOW), #name))

// Cooley and Tukey's, by the smallest factor. `roots` has those of the whole length.
void transform(const Number* in, long long stride, Number* out, long long n, const Numbers& roots) {
  long long radix = 2, whole = roots.size();
  if (n % 2)
    for (radix = n > 1 ? 3 : 1; n % radix;) radix += 2;
  const long long part = int(n) / int(radix), turn = int(whole) / int(n);
  for (long long r = 0; r < radix; r++)
    part == 1 ? void(out[r] = in[r * stride]) : transform(in + r * stride, stride * radix, out + r * part, part, roots);
  for (long long k = 0; radix == 2 && k < part; k++) {
    const Number odd = out[part + k] * roots[k * turn];
    out[part + k] = out[k] - odd, out[k] += odd;
  }
  if (radix == 2) return;
  static Numbers column;
  column.resize(radix);
  for (long long k = 0; k < part; k++) {
    for (long long r = 0; r < radix; r++) column[r] = out[r * part + k];
    for (long long at = k; at < n; at += part) {
      const long long step = at * turn;
      out[at] = column[0];
      for (long long r = 1, root = step; r < radix; r++, root += step, root -= root >= whole ? whole : 0)
        out[at] += column[r] * roots[root];
    }
  }
}

// In place, along a line of `n` values that lie `stride` apart.
void transform_line(Number* line, long long stride, long long n, int sign) {
  static std::map<long long, Numbers> known;
  static Numbers result;
  Numbers& roots = known[sign * n];
  while (static_cast<long long>(roots.size()) < n) roots.push_back(std::polar(1.0, sign * 2 * M_PI * roots.size() / n));
  result.resize(n);
  transform(line, stride, result.data(), n, roots);
  for (long long k = 0; k < n; k++) line[k * stride] = result[k];
}

bool forward(const Plan& plan, const float* in, Stored* out) {
  const long long rows = plan.rows, columns = plan.columns, terms = plan.terms();
  for (long long index = 0; index < plan.batch; index++, in += rows * columns) {
    Numbers frame(in, in + rows * columns);
    for (long long row = 0; row < rows; row++) transform_line(&frame[row * columns], 1, columns, -1);
    for (long long term = 0; rows > 1 && term < terms; term++) transform_line(&frame[term], columns, rows, -1);
    for (long long row = 0; row < rows; row++)
      for (long long term = 0; term < terms; term++) *out++ = Stored(frame[row * columns + term]);
  }
  return true;
}

bool inverse(const Plan& plan, Stored* spectra, float* out) {
  const long long rows = plan.rows, columns = plan.columns, terms = plan.terms();
  double real = 0, imaginary = 0;
  for (const Stored *in = spectra, *end = in + plan.batch * rows * terms; in < end;) {
    Numbers frame(rows * columns);
    for (long long row = 0; row < rows; row++)
      for (long long term = 0; term < terms; term++) frame[row * columns + term] = *in++;
    for (long long term = 0; rows > 1 && term < terms; term++) transform_line(&frame[term], columns, rows, 1);
    for (Number* line = frame.data(); line < frame.data() + rows * columns; line += columns) {
      for (long long term = terms; term < columns; term++) line[term] = conj(line[columns - term]);
      transform_line(line, 1, columns, 1);
    }
    for (const Number& value : frame)
      *out++ = value.real(), real += value.real() * value.real(), imaginary += value.imag() * value.imag();
  }
  memset(static_cast<void*>(spectra), 0xff, plan.complex_bytes());
  return !(imaginary > 1e-8 * real) || complain(false, "the input of C2R is not Hermitian");
}

cufftResult queue(cufftHandle handle, cufftType type, void* real, void* complex) {
  static const auto holds = FROM_DRIVER(stand_in_holds);
  static const auto has_context = FROM_DRIVER(stand_in_has_context);
  static const auto defer = FROM_DRIVER(stand_in_defer);
  if (!plans.count(handle) || plans[handle].type != type) return CUFFT_INVALID_PLAN;
  if (!has_context()) return complain(CUFFT_EXEC_FAILED, "cuFFT was called with no context");
  const Plan plan = plans[handle];
  const auto is_sound = [](void* start, size_t size) {
    const auto address = reinterpret_cast<CUdeviceptr>(start);
    return address % sizeof(Stored) == 0 && holds(address, size);
  };
  if (!is_sound(real, plan.real_bytes()) || !is_sound(complex, plan.complex_bytes()))
    return complain(CUFFT_INVALID_VALUE, "an array of cuFFT's is misaligned, or outside any allocation");
  if (!plan.allocates && !is_sound(plan.work, plan.complex_bytes())) return CUFFT_NO_WORKSPACE;
  // As if each axis took one pass. The second, down the columns, is from complex to complex.
  static Report* const report = FROM_DRIVER(stand_in_report);
  report->bytes_in_transforms += plan.real_bytes() + plan.complex_bytes() * (plan.rows > 1 ? 3 : 1);
  defer(plan.stream, [=] {
    if (plan.work) memset(plan.work, 0xff, plan.complex_bytes());
    return type == CUFFT_R2C ? forward(plan, static_cast<float*>(real), static_cast<Stored*>(complex))
                             : inverse(plan, static_cast<Stored*>(complex), static_cast<float*>(real));
  });
  return CUFFT_SUCCESS;
}

template <class Change>
cufftResult changed(cufftHandle handle, Change change) {
  return plans.count(handle) ? (change(plans[handle]), CUFFT_SUCCESS) : CUFFT_INVALID_PLAN;
}

}  // namespace

cufftResult cufftCreate(cufftHandle* handle) { return plans[*handle = ++last_handle], CUFFT_SUCCESS; }
cufftResult cufftDestroy(cufftHandle handle) { return plans.erase(handle) ? CUFFT_SUCCESS : CUFFT_INVALID_PLAN; }
cufftResult cufftSetAutoAllocation(cufftHandle handle, int on) { return changed(handle, [&](Plan& p) { p.allocates = on; }); }
cufftResult cufftSetStream(cufftHandle handle, cudaStream_t stream) { return changed(handle, [&](Plan& p) { p.stream = stream; }); }
cufftResult cufftSetWorkArea(cufftHandle handle, void* work) { return changed(handle, [&](Plan& p) { p.work = work; }); }

cufftResult cufftMakePlanMany64(cufftHandle handle, int rank, long long* n, long long* inembed, long long, long long,
                                long long* onembed, long long, long long, cufftType type, long long batch, size_t* work) {
  if (rank < 1 || rank > 2 || inembed || onembed || (type != CUFFT_R2C && type != CUFFT_C2R))
    return complain(CUFFT_NOT_IMPLEMENTED, "the mock of cuFFT has only packed real transforms of rank 1 and 2");
  if (batch < 1 || n[0] < 1 || n[rank - 1] < 1) return CUFFT_INVALID_SIZE;
  return changed(handle, [&](Plan& plan) {
    plan.rows = rank == 2 ? n[0] : 1, plan.columns = n[rank - 1], plan.batch = batch, plan.type = type;
    *work = plan.complex_bytes();
  });
}

cufftResult cufftExecR2C(cufftHandle handle, cufftReal* in, cufftComplex* out) { return queue(handle, CUFFT_R2C, in, out); }
cufftResult cufftExecC2R(cufftHandle handle, cufftComplex* in, cufftReal* out) { return queue(handle, CUFFT_C2R, out, in); }
