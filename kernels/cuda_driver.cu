// Runs one operation over whole vectors on a GPU. Compiled once a dtype, with TRGPU_REAL defined.
//
// The order of every sum is fixed by the length and the grid alone: a thread's elements, then the
// lanes of a warp, then the warps of a block. The host adds up the blocks, in the transfer that it
// needs anyway, so there are no atomics and no fences. Nothing is __restrict__, because an output
// may be the very same vector as an input.
#include "operations.h"

namespace trgpu {

// trgpu/_backends/cuda_kernels.py launches by the same five numbers.
constexpr int kThreads = 256;
constexpr int kBlocksPerMultiprocessor = 4;
constexpr int kGroup = 4;  // Neighbouring elements that one thread takes, for either dtype.
constexpr int kVectorSlots = 8, kScalarSlots = 8;

constexpr int kWarp = 32, kWarps = kThreads / kWarp;

using Real = TRGPU_REAL;

// What one 128-bit load or store moves.
constexpr int kPacketSize = 16 / sizeof(Real);
struct alignas(16) Packet {
  Real element[kPacketSize];
};

template <class Op>
TRGPU_INLINE void apply_and_add(Real* v, const double* scalars, long long index, double* sums) {
  double terms[Op::kSums + 1];
  Op::apply(v, scalars, terms, index);
#pragma unroll
  for (int k = 0; k < Op::kSums; ++k) sums[k] += terms[k];
}

template <class Op>
TRGPU_INLINE void apply_to_element(Real* const* vectors, const double* scalars, long long index,
                                   double* sums) {
  Real v[Op::kVectors];
#pragma unroll
  for (int k = Op::kFirstRead; k < Op::kVectors; ++k) v[k] = vectors[k][index];
  apply_and_add<Op>(v, scalars, index, sums);
#pragma unroll
  for (int k = 0; k < Op::kWritten; ++k) vectors[k][index] = v[k];
}

template <class Op>
TRGPU_INLINE void apply_to_packet(Real* const* vectors, const double* scalars, long long first,
                                  double* sums) {
  Packet packets[Op::kVectors];
#pragma unroll
  for (int k = Op::kFirstRead; k < Op::kVectors; ++k)
    packets[k] = *reinterpret_cast<const Packet*>(vectors[k] + first);
#pragma unroll
  for (int j = 0; j < kPacketSize; ++j) {
    Real v[Op::kVectors];
#pragma unroll
    for (int k = Op::kFirstRead; k < Op::kVectors; ++k) v[k] = packets[k].element[j];
    apply_and_add<Op>(v, scalars, first + j, sums);
#pragma unroll
    for (int k = 0; k < Op::kWritten; ++k) packets[k].element[j] = v[k];
  }
#pragma unroll
  for (int k = 0; k < Op::kWritten; ++k)
    *reinterpret_cast<Packet*>(vectors[k] + first) = packets[k];
}

// A view such as x[1:] does not start on a packet.
template <class Op>
TRGPU_INLINE bool all_aligned(Real* const* vectors) {
  unsigned long long bits = 0;
#pragma unroll
  for (int k = 0; k < Op::kVectors; ++k) bits |= reinterpret_cast<unsigned long long>(vectors[k]);
  return bits % sizeof(Packet) == 0;
}

// Leaves this block's share of sum k in block_sums[k][block].
template <int Count>
TRGPU_INLINE void reduce_block(const double* sums, double* block_sums) {
  __shared__ double warp_sums[kWarps][Count];
#pragma unroll
  for (int k = 0; k < Count; ++k) {
    double sum = sums[k];
#pragma unroll
    for (int lanes = kWarp / 2; lanes > 0; lanes /= 2)
      sum += __shfl_down_sync(0xffffffffu, sum, lanes);
    if (threadIdx.x % kWarp == 0) warp_sums[threadIdx.x / kWarp][k] = sum;
  }
  __syncthreads();
  if (threadIdx.x < Count) {
    double sum = 0;
#pragma unroll
    for (int warp = 0; warp < kWarps; ++warp) sum += warp_sums[warp][threadIdx.x];
    block_sums[threadIdx.x * gridDim.x + blockIdx.x] = sum;
  }
}

template <class Op>
TRGPU_INLINE void run_grid(long long size, double* block_sums, Real* const* vectors,
                           const double* scalars) {
  static_assert(Op::kVectors <= kVectorSlots && Op::kScalars <= kScalarSlots &&
                Op::kSums <= kThreads);
  double sums[Op::kSums + 1] = {};
  const long long stride = static_cast<long long>(gridDim.x) * kThreads * kGroup;
  long long first = (static_cast<long long>(blockIdx.x) * kThreads + threadIdx.x) * kGroup;
  if (all_aligned<Op>(vectors)) {
#pragma unroll 1
    for (; first + kGroup <= size; first += stride) {
#pragma unroll
      for (int j = 0; j < kGroup; j += kPacketSize)
        apply_to_packet<Op>(vectors, scalars, first + j, sums);
    }
  }
  // Unaligned views and the last, short group: the same elements in the same order, one by one.
#pragma unroll 1
  for (; first < size; first += stride) {
#pragma unroll 1
    for (long long index = first; index < first + kGroup && index < size; ++index)
      apply_to_element<Op>(vectors, scalars, index, sums);
  }
  if constexpr (Op::kSums > 0) reduce_block<Op::kSums>(sums, block_sums);
}

// All kernels have one signature, and ignore the slots that their operation does not use. The
// launch bounds keep registers few enough for the whole grid to be resident at once.
#define TRGPU_KERNEL(name, Op)                                                                    \
  extern "C" __global__ void __launch_bounds__(kThreads, kBlocksPerMultiprocessor) trgpu_##name(  \
      long long size, double* block_sums, Real* v0, Real* v1, Real* v2, Real* v3, Real* v4,       \
      Real* v5, Real* v6, Real* v7, double c0, double c1, double c2, double c3, double c4,        \
      double c5, double c6, double c7) {                                                          \
    Real* const vectors[kVectorSlots] = {v0, v1, v2, v3, v4, v5, v6, v7};                         \
    const double scalars[kScalarSlots] = {c0, c1, c2, c3, c4, c5, c6, c7};                        \
    run_grid<Op>(size, block_sums, vectors, scalars);                                             \
  }

TRGPU_OPERATIONS(TRGPU_KERNEL)

}  // namespace trgpu
