// Runs one operation over whole vectors on the CPU.
//
// The order of every sum is fixed by kBlock and kLanes alone: lanes within a block, then blocks.
// So results have the same bits for any thread count and instruction set.
#ifndef TRGPU_CPU_DRIVER_H
#define TRGPU_CPU_DRIVER_H

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <memory>
#include <mutex>
#include <system_error>
#include <thread>
#include <type_traits>
#include <vector>

#include "bands.h"
#include "multigrid.h"
#include "operations.h"
#include "rows.h"

#if defined(__GNUC__) && defined(__x86_64__)
#define TRGPU_HAS_AVX2_PATH 1
#include <immintrin.h>
#endif

namespace trgpu {

constexpr int kMaxVectors = 10, kMaxScalars = 9, kMaxSums = 12;
constexpr long long kBlock = 1 << 14;
constexpr int kLanes = 16;

struct Arguments {
  void* vectors[kMaxVectors];
  double scalars[kMaxScalars];
  long long size;
};

using BlockFunction = void (*)(const Arguments&, long long begin, long long end, double* sums);

template <class Op, class T, class A>
TRGPU_INLINE void apply_at(void* const* vectors, const A* scalars, long long index,
                           A (*lanes)[kLanes], int lane) {
  T v[Op::kVectors];
  A terms[Op::kSums + 1];
  for (int k = Op::kFirstRead; k < Op::kFirstNarrow; ++k) v[k] = as<T>(vectors[k])[index];
  for (int k = Op::kFirstNarrow; k < Op::kVectors; ++k) v[k] = as<float>(vectors[k])[index];
  Op::apply(v, scalars, terms, index);
  for (int k = 0; k < Op::kWritten; ++k) as<T>(vectors[k])[index] = v[k];
  for (int k = 0; k < Op::kSums; ++k) lanes[k][lane] += terms[k];
}

template <class Op, class T, class A>
TRGPU_INLINE void run_lanes(void* const* vectors, const A* scalars, long long begin, long long end,
                            A (*lanes)[kLanes]) {
  long long i = begin;
  for (; i + kLanes <= end; i += kLanes) {
    // Vectors are identical or disjoint, so no element depends on another.
#if defined(__clang__)
#pragma clang loop vectorize(assume_safety)
#elif defined(__GNUC__)
#pragma GCC ivdep
#pragma GCC unroll 4
#endif
    for (int lane = 0; lane < kLanes; ++lane)
      apply_at<Op, T>(vectors, scalars, i + lane, lanes, lane);
  }
  for (int lane = 0; i + lane < end; ++lane)
    apply_at<Op, T>(vectors, scalars, i + lane, lanes, lane);
}

template <class Op, class T>
TRGPU_INLINE void run_block(const Arguments& arguments, long long begin, long long end,
                            double* sums) {
  static_assert(Op::kVectors <= kMaxVectors && Op::kScalars <= kMaxScalars &&
                Op::kSums <= kMaxSums);
  // Local copies tell the compiler that stores to the vectors cannot change these.
  using A = typename Op::template Arithmetic<T>;
  void* vectors[Op::kVectors];
  A scalars[Op::kScalars + 1];
  for (int k = 0; k < Op::kVectors; ++k) vectors[k] = arguments.vectors[k];
  for (int k = 0; k < Op::kScalars; ++k) scalars[k] = A(arguments.scalars[k]);

  double lanes[Op::kSums + 1][kLanes] = {};
  if constexpr (std::is_same_v<A, double>) {
    run_lanes<Op, T>(vectors, scalars, begin, end, lanes);
  } else {
    constexpr long long kRun = Op::kSums ? kTermsInFloat * kLanes : kBlock;
    for (long long first = begin; first < end; first += kRun) {
      A partial[Op::kSums + 1][kLanes] = {};
      run_lanes<Op, T>(vectors, scalars, first, std::min(first + kRun, end), partial);
      for (int k = 0; k < Op::kSums; ++k)
        for (int lane = 0; lane < kLanes; ++lane) lanes[k][lane] += partial[k][lane];
    }
  }

  for (int k = 0; k < Op::kSums; ++k) {
    sums[k] = 0;
    for (int lane = 0; lane < kLanes; ++lane) sums[k] += lanes[k][lane];
  }
}

template <class Op, class T>
void baseline_block(const Arguments& arguments, long long begin, long long end, double* sums) {
  run_block<Op, T>(arguments, begin, end, sums);
}

#ifdef TRGPU_HAS_AVX2_PATH
template <class Op, class T>
__attribute__((target("avx2"))) void avx2_block(const Arguments& arguments, long long begin,
                                                long long end, double* sums) {
  run_block<Op, T>(arguments, begin, end, sums);
}

inline bool has_avx2() { return __builtin_cpu_supports("avx2"); }
#else
inline bool has_avx2() { return false; }
#endif

// For double vectors Own<Op> is the same as Op, and need not be compiled again.
template <class Op>
struct InDouble {
  using Type = Op;
};
template <class Op>
struct InDouble<Own<Op>> : InDouble<Op> {};

template <class Op, class T>
BlockFunction block_function([[maybe_unused]] bool wide) {
#ifdef TRGPU_HAS_AVX2_PATH
  if (wide && has_avx2()) return avx2_block<Op, T>;
#endif
  return baseline_block<Op, T>;
}

// The rows of a sparse operation, which has no sums.
template <class Op, class T>
void row_block(const Arguments& given, long long begin, long long end, double*) {
  const Arguments arguments = given;
  for (int row = int(begin); row < int(end); ++row)
    Op::template apply<T>(arguments.vectors, arguments.scalars, row, arguments.size);
}

#ifdef TRGPU_HAS_AVX2_PATH
// Loads x at eight columns, which in a stencil are mostly neighbours. The gather instruction is
// slower than single loads on many processors.
__attribute__((target("avx2"))) inline __m256 avx2_elements(const float* x, const int* c) {
  const __m256i run = _mm256_add_epi32(_mm256_set1_epi32(c[0]), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
  const __m256i columns = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(c));
  if (_mm256_movemask_epi8(_mm256_cmpeq_epi32(columns, run)) == -1) return _mm256_loadu_ps(x + c[0]);
  return _mm256_setr_ps(x[c[0]], x[c[1]], x[c[2]], x[c[3]], x[c[4]], x[c[5]], x[c[6]], x[c[7]]);
}

// A slice's eight products at once, each summed in the order of Matrix::times.
template <class Op, class T>
__attribute__((target("avx2"))) void avx2_row_block(const Arguments& given, long long begin,
                                                    long long end, double*) {
  const Arguments arguments = given;
  const Matrix matrix(arguments.vectors + 2);
  const float* x = as<float>(arguments.vectors[1]);
  int row = int(begin);
  for (; row + kSlice <= end; row += kSlice) {
    __m256 sum = _mm256_setzero_ps();
    for (int k = matrix.begin(row), last = matrix.end(row); k < last; k += kSlice) {
      const __m256 values = _mm256_loadu_ps(matrix.values + k);
      sum = _mm256_add_ps(sum, _mm256_mul_ps(values, avx2_elements(x, matrix.columns + k)));
    }
    float products[kSlice];
    _mm256_storeu_ps(products, sum);
#pragma GCC ivdep
#pragma GCC unroll 1
    for (int lane = 0; lane < kSlice; ++lane)
      Op::template finish<T>(arguments.vectors, arguments.scalars, row + lane, products[lane]);
  }
  row_block<Op, T>(arguments, row, end, nullptr);
}
#endif

template <class Op, class T>
BlockFunction row_function() {
#ifdef TRGPU_HAS_AVX2_PATH
  if constexpr (std::is_base_of_v<WithProduct<Op>, Op>)
    if (has_avx2()) return avx2_row_block<Op, T>;
#endif
  return row_block<Op, T>;
}

// One pass, whose blocks go to whichever thread asks next.
class SharedPass {
 public:
  SharedPass(BlockFunction function, const Arguments& arguments, int sum_count, long long block)
      : function_(function),
        arguments_(arguments),
        sum_count_(sum_count),
        block_(block),
        blocks_((arguments.size + block - 1) / block),
        partial_sums_(blocks_ * sum_count) {}

  void work() {
    long long finished = 0;
    for (long long first; (first = next_.fetch_add(kClaim)) < blocks_;) {
      for (long long block = first; block < std::min(first + kClaim, blocks_); ++block, ++finished)
        function_(arguments_, block * block_, std::min((block + 1) * block_, arguments_.size),
                  partial_sums_.data() + block * sum_count_);
    }
    std::lock_guard<std::mutex> lock(mutex_);
    finished_ += finished;
    if (finished_ == blocks_) all_finished_.notify_one();
  }

  void collect(double* sums) {
    std::unique_lock<std::mutex> lock(mutex_);
    all_finished_.wait(lock, [this] { return finished_ == blocks_; });
    std::fill(sums, sums + sum_count_, 0.0);
    for (long long block = 0; block < blocks_; ++block)
      for (int k = 0; k < sum_count_; ++k) sums[k] += partial_sums_[block * sum_count_ + k];
  }

 private:
  static constexpr long long kClaim = 2;
  const BlockFunction function_;
  const Arguments arguments_;
  const int sum_count_;
  const long long block_, blocks_;
  std::vector<double> partial_sums_;
  std::atomic<long long> next_{0};
  long long finished_ = 0;
  std::mutex mutex_;
  std::condition_variable all_finished_;
};

// Threads live for one pass. With no pool, nothing spins between passes, nothing is left locked in
// a forked child, and solves in several Python threads share nothing. The caller waits for blocks,
// not for threads, so a thread that a busy machine starts late finds no work and delays no one.
inline void run_pass(BlockFunction function, const Arguments& arguments, int sum_count, int threads,
                     double* sums) {
  // Without sums the blocks change no bit, so a pass over few but heavy rows may have short ones.
  const long long block = sum_count || arguments.size > 16 * kBlock ? kBlock : kBlock / 16;
  if (arguments.size <= block || (threads <= 1 && !sum_count))
    return function(arguments, 0, arguments.size, sums);
  const auto pass = std::make_shared<SharedPass>(function, arguments, sum_count, block);
  try {
    for (int k = 1; k < threads; ++k) std::thread([pass] { pass->work(); }).detach();
  } catch (const std::exception&) {
    // The system has no more threads to give; those that started do all the work.
  }
  pass->work();
  pass->collect(sums);
}

}  // namespace trgpu

#endif  // TRGPU_CPU_DRIVER_H
