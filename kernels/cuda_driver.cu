// Runs one operation over whole vectors on a GPU. Compiled once a dtype, with TRGPU_REAL defined.
//
// The order of every sum is fixed by the length and the grid alone: a thread's elements, then the
// lanes of a warp, then the warps of a block. The host adds up the blocks, in the transfer that it
// needs anyway, so there are no atomics and no fences. Nothing is __restrict__, because an output
// may be the very same vector as an input.
#include "operations.h"
#include "rows.h"
#include "multigrid.h"
#include "bands.h"

namespace trgpu {

// trgpu/_backends/cuda_kernels.py launches by the same numbers.
constexpr int kThreads = 256;
constexpr int kBlocksPerMultiprocessor = 4;
constexpr int kGroup = 4;  // Neighbouring elements that one thread takes, unless it sums in float.
constexpr int kVectorSlots = 8, kNarrowSlots = 8, kScalarSlots = 9;
constexpr int kOneBlockThreads = 1024;
constexpr int kArraySlots = 10, kRowScalarSlots = 3;

constexpr int kWarp = 32, kWarps = kThreads / kWarp;

using Real = TRGPU_REAL;

// What one 128-bit load or store moves.
constexpr int kPacketSize = 16 / sizeof(Real);
struct alignas(16) Packet {
  Real element[kPacketSize];
};
struct alignas(4 * kPacketSize) NarrowPacket {
  float element[kPacketSize];
};

struct Vectors {
  Real* wide[kVectorSlots];
  const float* narrow[kNarrowSlots];
};

template <class Op, class A>
TRGPU_INLINE void apply_and_add(Real* v, const A* scalars, long long index, A* sums) {
  A terms[Op::kSums + 1];
  Op::apply(v, scalars, terms, index);
#pragma unroll
  for (int k = 0; k < Op::kSums; ++k) sums[k] += terms[k];
}

template <class Op, class A>
TRGPU_INLINE void apply_to_element(const Vectors& vectors, const A* scalars, long long index,
                                   A* sums) {
  Real v[Op::kVectors];
#pragma unroll
  for (int k = Op::kFirstRead; k < Op::kFirstNarrow; ++k) v[k] = vectors.wide[k][index];
#pragma unroll
  for (int k = Op::kFirstNarrow; k < Op::kVectors; ++k)
    v[k] = vectors.narrow[k - Op::kFirstNarrow][index];
  apply_and_add<Op>(v, scalars, index, sums);
#pragma unroll
  for (int k = 0; k < Op::kWritten; ++k) vectors.wide[k][index] = v[k];
}

template <class Op, class A>
TRGPU_INLINE void apply_to_packet(const Vectors& vectors, const A* scalars, long long first,
                                  A* sums) {
  Packet packets[Op::kVectors];
#pragma unroll
  for (int k = Op::kFirstRead; k < Op::kFirstNarrow; ++k)
    packets[k] = *reinterpret_cast<const Packet*>(vectors.wide[k] + first);
  NarrowPacket narrow[Op::kVectors];
#pragma unroll
  for (int k = Op::kFirstNarrow; k < Op::kVectors; ++k)
    narrow[k] = *reinterpret_cast<const NarrowPacket*>(vectors.narrow[k - Op::kFirstNarrow] + first);
#pragma unroll
  for (int j = 0; j < kPacketSize; ++j) {
    Real v[Op::kVectors];
#pragma unroll
    for (int k = Op::kFirstRead; k < Op::kVectors; ++k)
      v[k] = k < Op::kFirstNarrow ? packets[k].element[j] : narrow[k].element[j];
    apply_and_add<Op>(v, scalars, first + j, sums);
#pragma unroll
    for (int k = 0; k < Op::kWritten; ++k) packets[k].element[j] = v[k];
  }
#pragma unroll
  for (int k = 0; k < Op::kWritten; ++k)
    *reinterpret_cast<Packet*>(vectors.wide[k] + first) = packets[k];
}

// A view such as x[1:] does not start on a packet.
template <class Op>
TRGPU_INLINE bool all_aligned(const Vectors& vectors) {
  Mask bits = 0;
#pragma unroll
  for (int k = 0; k < Op::kVectors; ++k)
    bits |= k < Op::kFirstNarrow ? Mask(vectors.wide[k]) : Mask(vectors.narrow[k - Op::kFirstNarrow]);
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

// Has `add_terms` add one group's terms to the sums: directly, or in float and then widened.
template <int Count, class A, class AddTerms>
TRGPU_INLINE void add_group(double* sums, AddTerms add_terms) {
  if constexpr (sizeof(A) == sizeof(double)) {
    add_terms(sums);
  } else {
    A partial[Count + 1] = {};
    add_terms(partial);
#pragma unroll
    for (int k = 0; k < Count; ++k) sums[k] += partial[k];
  }
}

template <class Op>
TRGPU_INLINE void run_grid(long long size, double* block_sums, const Vectors& vectors,
                           const double* given) {
  static_assert(Op::kFirstNarrow <= kVectorSlots && Op::kScalars <= kScalarSlots &&
                Op::kSums <= kThreads);
  using A = typename Op::template Arithmetic<Real>;
  // Two packets of each of nine vectors would not fit in the registers beside the sums.
  constexpr bool sums_two_packets = sizeof(A) < sizeof(double) && Op::kSums && Op::kVectors <= 8;
  constexpr int group = sums_two_packets ? kTermsInFloat : kGroup;
  A scalars[Op::kScalars + 1];
#pragma unroll
  for (int k = 0; k < Op::kScalars; ++k) scalars[k] = A(given[k]);
  double sums[Op::kSums + 1] = {};
  const long long stride = static_cast<long long>(gridDim.x) * kThreads * group;
  long long first = (static_cast<long long>(blockIdx.x) * kThreads + threadIdx.x) * group;
  if (all_aligned<Op>(vectors)) {
#pragma unroll 1
    for (; first + group <= size; first += stride) {
      add_group<Op::kSums, A>(sums, [&](A* to) {
#pragma unroll
        for (int j = 0; j < group; j += kPacketSize)
          apply_to_packet<Op>(vectors, scalars, first + j, to);
      });
    }
  }
  // Unaligned views and the last, short group: the same elements in the same order, one by one.
#pragma unroll 1
  for (; first < size; first += stride) {
    add_group<Op::kSums, A>(sums, [&](A* to) {
#pragma unroll 1
      for (long long index = first; index < first + group && index < size; ++index)
        apply_to_element<Op>(vectors, scalars, index, to);
    });
  }
  if constexpr (Op::kSums > 0) reduce_block<Op::kSums>(sums, block_sums);
}

// All kernels have one signature, and ignore the slots that their operation does not use. The
// launch bounds keep registers few enough for the whole grid to be resident at once.
#define TRGPU_KERNEL(name, Op)                                                                    \
  extern "C" __global__ void __launch_bounds__(kThreads, kBlocksPerMultiprocessor) trgpu_##name(  \
      long long size, double* block_sums, Real* v0, Real* v1, Real* v2, Real* v3, Real* v4,       \
      Real* v5, Real* v6, Real* v7, float* n0, float* n1, float* n2, float* n3, float* n4,        \
      float* n5, float* n6, float* n7, double c0, double c1, double c2, double c3, double c4,     \
      double c5, double c6, double c7, double c8) {                                               \
    const Vectors vectors = {{v0, v1, v2, v3, v4, v5, v6, v7}, {n0, n1, n2, n3, n4, n5, n6, n7}}; \
    const double scalars[kScalarSlots] = {c0, c1, c2, c3, c4, c5, c6, c7, c8};                    \
    run_grid<Op>(size, block_sums, vectors, scalars);                                             \
  }

// A thread for each row of a sparse matrix.
#define TRGPU_ROW_KERNEL(name, Op)                                                               \
  extern "C" __global__ void __launch_bounds__(kThreads, kBlocksPerMultiprocessor) trgpu_##name( \
      long long rows, void* a0, void* a1, void* a2, void* a3, void* a4, void* a5, void* a6,      \
      void* a7, void* a8, void* a9, double c0, double c1, double c2) {                           \
    void* const arrays[kArraySlots] = {a0, a1, a2, a3, a4, a5, a6, a7, a8, a9};                  \
    const double scalars[kRowScalarSlots] = {c0, c1, c2};                                        \
    const long long row = 1ll * blockIdx.x * kThreads + threadIdx.x;                             \
    if (row < rows) Op::apply<Real>(arrays, scalars, int(row), rows);                            \
  }

TRGPU_OPERATIONS(TRGPU_KERNEL)
TRGPU_MATRIX_OPERATIONS(TRGPU_ROW_KERNEL)
TRGPU_MULTIGRID_OPERATIONS(TRGPU_ROW_KERNEL)
TRGPU_BAND_OPERATIONS(TRGPU_ROW_KERNEL)

struct RowPass {
  long long operation, rows;
  void* arrays[kArraySlots];
  double scalars[kRowScalarSlots];
};

// Runs the pass if its operation is the first of these, or else tries the next.
template <class Op, class... Others>
TRGPU_INLINE void run_in_block(const RowPass& pass, long long operation) {
  if (operation == 0) {
#pragma unroll 1
    for (int row = threadIdx.x; row < pass.rows; row += kOneBlockThreads)
      Op::template apply<Real>(pass.arrays, pass.scalars, row, pass.rows);
  } else if constexpr (sizeof...(Others) > 0) {
    run_in_block<Others...>(pass, operation - 1);
  }
}

// The small levels of a hierarchy: one block makes each pass in turn. A barrier orders a block's
// accesses to global memory, so this needs no fence. The list is Python's IN_SEQUENCES.
extern "C" __global__ void __launch_bounds__(kOneBlockThreads, 1)
    trgpu_in_one_block(long long count, void* passes) {
#pragma unroll 1
  for (int k = 0; k < count; ++k) {
    const RowPass& pass = as<RowPass>(passes)[k];
    run_in_block<Residual, Restrict, Correct, SolveCoarsest, SolveLower<false>, SolveUpper<false>,
                 ReduceBlocks, ExpandBlocks>(pass, pass.operation);
    __syncthreads();
  }
}

}  // namespace trgpu
