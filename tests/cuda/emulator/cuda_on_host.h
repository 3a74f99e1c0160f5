// What a host compiler lacks to compile the CUDA driver unchanged. runtime.cpp supplies the rest.
#ifndef CUDA_ON_HOST_H
#define CUDA_ON_HOST_H

#include <cstddef>
#include <utility>

namespace emulator {

struct Index {
  unsigned x;
};

// Calls and not variables, so that every static that a kernel touches is shared memory.
Index thread_index();
Index block_index();
Index grid_size();
const void* arguments();
void synchronise_block();
double shuffle_down(unsigned mask, double value, unsigned lanes);

struct Kernel {
  const char* name;
  const char* signature;  // One letter a parameter.
  void (*call)();
};
extern const Kernel kernels[];  // Ends with a null name.

template <class T>
constexpr char kLetter = '?';
template <>
inline constexpr char kLetter<long long> = 'q';
template <>
inline constexpr char kLetter<double> = 'd';
template <>
inline constexpr char kLetter<float*> = 'F';
template <>
inline constexpr char kLetter<double*> = 'D';
template <>
inline constexpr char kLetter<void*> = 'V';

template <auto Function>
struct Entry;

// Reads each argument's bytes by the kernel's own type, as a GPU does.
template <class... Parameters, void (*Function)(Parameters...)>
struct Entry<Function> {
  static_assert(((sizeof(Parameters) == 8) && ...), "arguments arrive as 64-bit words");
  static constexpr char signature[] = {kLetter<Parameters>..., 0};

  template <std::size_t... K>
  __attribute__((no_sanitize("thread"))) static void unpack(std::index_sequence<K...>) {
    const void* words = arguments();
    Function(static_cast<const Parameters*>(words)[K]...);
  }

  static void call() { unpack(std::index_sequence_for<Parameters...>()); }
};

}  // namespace emulator

#define __CUDACC__
#define __global__ __attribute__((noinline))
#define __device__
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(...)
#define __shared__ static
#define threadIdx (emulator::thread_index())
#define blockIdx (emulator::block_index())
#define gridDim (emulator::grid_size())
#define __syncthreads emulator::synchronise_block
#define __shfl_down_sync emulator::shuffle_down

#define EMULATOR_KERNEL(name, Op)                                   \
  {"trgpu_" #name, emulator::Entry<trgpu::trgpu_##name>::signature, \
   emulator::Entry<trgpu::trgpu_##name>::call},

#endif  // CUDA_ON_HOST_H
