// Band solvers. For a narrow band, a partitioned LDL' factorisation: the work on one chunk.
//
// The rows are cut into chunks, each of which ends in a separator. Eliminating the other rows
// leaves a far smaller band in the separators alone, which partitioned_band.py
// treats in the same way. These are row operations in the sense of rows.h, with a chunk for a row,
// and trgpu/_backends/band_operations.py states each again in array code.
//
// `shape` holds the number of rows, the band's width, a separator's rows and a chunk's. A row of
// `factors` holds 1 / D, its column of L below the diagonal, and its part of L in the separator
// before its chunk. Rows beyond the matrix stand for the identity.
//
// What a separator gets from its own chunk and from the next is kept in two halves of an array.
#ifndef TRGPU_BANDS_H
#define TRGPU_BANDS_H

#include "rows.h"

// A GPU has no registers to spare for unrolled loops.
#ifdef __CUDACC__
#define TRGPU_FOR _Pragma("unroll 1") for
#else
#define TRGPU_FOR for
#endif

namespace trgpu {

// With the widths known when compiling, a CPU unrolls the loops over them.
template <int kWidth = -1, int kSeparator = -1>
struct Chunk {
  int size, width, separator, length;
  long long first, own, previous, half;
  TRGPU_INLINE Chunk(const int* shape, int chunk, long long chunks)
      : size(shape[0]),
        width(kWidth < 0 ? shape[1] : kWidth),
        separator(kSeparator < 0 ? shape[2] : kSeparator),
        length(shape[3]),
        first(1ll * chunk * length),
        own(1ll * chunk * separator),
        previous((chunk ? chunk - 1 : chunks - 1) * separator),
        half(chunks * separator) {}
  TRGPU_INLINE int rows() const { return size - first < length ? int(size - first) : length; }
  TRGPU_INLINE int interior() const { return length - separator; }
  TRGPU_INLINE int stride() const { return 1 + width + separator; }
};

// The first array of each is the shape.
template <class Op, bool kHasSeparators = true>
struct OnChunks {
  template <class T>
  static TRGPU_INLINE void apply(void* const* a, const double* c, int i, long long chunks) {
    const int* shape = as<int>(a[0]);
#ifndef __CUDACC__
    const int width = shape[2] == shape[1] * kHasSeparators ? shape[1] : 0;
    if (width == 1) return Op::template run<T>(Chunk<1, kHasSeparators>(shape, i, chunks), a, c, i);
    if (width == 2)
      return Op::template run<T>(Chunk<2, 2 * kHasSeparators>(shape, i, chunks), a, c, i);
#endif
    Op::template run<T>(Chunk<>(shape, i, chunks), a, c, i);
  }
};

// (shape, factors, the separators' band, whether each chunk's pivots are positive, band, diagonal)
struct FactorChunk : OnChunks<FactorChunk> {
  static constexpr const char* kArrays = "iDDIdd";
  template <class T, class C>
  static TRGPU_INLINE void run(const C k, void* const* a, const double*, int chunk) {
    const int w = k.width, s = k.separator, stride = k.stride();
    double* const rows = as<double>(a[1]) + k.first * stride;
    const double* band = as<double>(a[4]);
    TRGPU_FOR (int j = 0; j < k.length; ++j) {
      const long long i = k.first + j;
      double* row = rows + j * stride;
      row[0] = i < k.size ? as<double>(a[5])[i] : 1.0;
      TRGPU_FOR (int d = 1; d <= w; ++d)
        row[d] = j + d < k.length && i + d < k.size ? band[i * (w + 1) + d] : 0.0;
      TRGPU_FOR (int q = 0; q < s; ++q) {
        const int gap = j + s - q;
        row[1 + w + q] = chunk && gap <= w && i < k.size ? band[(i - gap) * (w + 1) + gap] : 0.0;
      }
    }
    double* const mine = as<double>(a[2]) + k.own * 2 * s;
    double* const before = as<double>(a[2]) + (k.half + k.previous) * 2 * s;
    TRGPU_FOR (int e = 0; e < 2 * s * s; ++e) mine[e] = before[e] = 0;
    bool is_definite = true;
    TRGPU_FOR (int j = 0; j < k.interior(); ++j) {
      double* row = rows + j * stride;
      const double inverse = 1 / row[0], *spike = row + 1 + w;
      is_definite = is_definite && row[0] > 0;
      TRGPU_FOR (int d = 1; d <= w && j + d < k.length; ++d) {
        const double multiple = row[d] * inverse;
        double* below = row + d * stride;
        TRGPU_FOR (int e = d; e <= w; ++e) below[e - d] -= multiple * row[e];
        TRGPU_FOR (int q = 0; q < s; ++q) below[1 + w + q] -= multiple * spike[q];
      }
      TRGPU_FOR (int p = 0; p < s; ++p)
        TRGPU_FOR (int q = p; q < s; ++q)
          before[p * 2 * s + q - p] -= spike[p] * inverse * spike[q];
      TRGPU_FOR (int e = 1; e < stride; ++e) row[e] *= inverse;
      row[0] = inverse;
    }
    TRGPU_FOR (int p = 0; p < s; ++p) {
      const double* row = rows + (k.interior() + p) * stride;
      TRGPU_FOR (int d = 0; p + d < s; ++d) mine[p * 2 * s + d] = row[d];
      TRGPU_FOR (int q = 0; q < s; ++q) before[q * 2 * s + s + p - q] = row[1 + w + q];
    }
    as<int>(a[3])[chunk] = is_definite;
  }
};

// Solves L y = r in the first `rows` rows of a chunk, where `given` gives r for a row.
template <class C, class Y, class Given>
TRGPU_INLINE void solve_lower(const C& k, int rows, const double* factors, Y* y, Given given) {
  // Each row waits for the last, which is therefore kept in a register.
  Y last = 0;
  TRGPU_FOR (int j = 0; j < rows; ++j) {
    const long long i = k.first + j;
    double sum = 0;
    TRGPU_FOR (int d = k.width; d > 0; --d)
      if (d <= j && j - d < k.interior())
        sum -= factors[(i - d) * k.stride() + d] * (d == 1 ? last : y[i - d]);
    y[i] = last = Y((i < k.size ? given(i) : 0.0) + sum);
  }
}

// Solves D L' x = y likewise, in place. A separator's x is there already, and `before` is the last.
template <class C, class Y>
TRGPU_INLINE void solve_upper(const C& k, int rows, const double* factors, Y* y,
                              const double* before) {
  Y last = k.separator ? y[k.first + k.interior()] : Y(0);
  TRGPU_FOR (int j = rows - k.separator - 1; j >= 0; --j) {
    const long long i = k.first + j;
    const double* row = factors + i * k.stride();
    double x = row[0] * y[i];
    TRGPU_FOR (int q = 0; q < k.separator; ++q) x -= row[1 + k.width + q] * before[q];
    TRGPU_FOR (int d = k.width; d > 0; --d)
      if (j + d < rows) x -= row[d] * (d == 1 ? last : y[i + d]);
    y[i] = last = Y(x);
  }
}

template <class T>
struct Multiple {
  const T* r;
  double factor;
  TRGPU_INLINE double operator()(long long i) const { return factor * r[i]; }
};

struct Halves {
  const double *first, *second;
  TRGPU_INLINE double operator()(long long i) const { return first[i] + second[i]; }
};

// (shape, y, the separators' right-hand side, factors, r); scalar: a factor.
// On the first level r is a vector of the solve, and on the others it is in two halves.
template <bool kIsFirst>
struct SolveLower : OnChunks<SolveLower<kIsFirst>> {
  static constexpr const char* kArrays = kIsFirst ? "iDDdt" : "iDDdd";
  template <class T, class C>
  static TRGPU_INLINE void run(const C k, void* const* a, [[maybe_unused]] const double* c, int) {
    double *const y = as<double>(a[1]), *const halves = as<double>(a[2]);
    const double* const factors = as<double>(a[3]);
    if constexpr (kIsFirst)
      solve_lower(k, k.length, factors, y, Multiple<T>{as<T>(a[4]), c[0]});
    else
      solve_lower(k, k.length, factors, y, Halves{as<double>(a[4]), as<double>(a[4]) + k.size});
    TRGPU_FOR (int q = 0; q < k.separator; ++q) {
      double sum = 0;
      TRGPU_FOR (long long i = k.first; i < k.first + k.interior(); ++i)
        sum -= factors[i * k.stride() + 1 + k.width + q] * y[i];
      halves[k.half + k.previous + q] = sum;
      halves[k.own + q] = y[k.first + k.interior() + q];
    }
  }
};

// (shape, x, factors, y, the separators' x). y is overwritten.
template <bool kIsFirst>
struct SolveUpper : OnChunks<SolveUpper<kIsFirst>> {
  static constexpr const char* kArrays = kIsFirst ? "iTdDd" : "iDdDd";
  template <class T, class C>
  static TRGPU_INLINE void run(const C k, void* const* a, const double*, int) {
    double *const y = as<double>(a[3]), *const separators = as<double>(a[4]);
    TRGPU_FOR (int q = 0; q < k.separator; ++q)
      y[k.first + k.interior() + q] = separators[k.own + q];
    solve_upper(k, k.length, as<double>(a[2]), y, separators + k.previous);
    TRGPU_FOR (long long i = k.first; i < k.first + k.rows(); ++i) {
      if constexpr (kIsFirst)
        as<T>(a[1])[i] = T(y[i]);
      else
        as<double>(a[1])[i] = y[i];
    }
  }
};

// (shape, x, factors, r); scalar: a factor. Both solves, where the chunks need no separators.
struct SolveBlocks : OnChunks<SolveBlocks, false> {
  static constexpr const char* kArrays = "iTdt";
  template <class T, class C>
  static TRGPU_INLINE void run(const C k, void* const* a, const double* c, int) {
    solve_lower(k, k.rows(), as<double>(a[2]), as<T>(a[1]), Multiple<T>{as<T>(a[3]), c[0]});
    solve_upper(k, k.rows(), as<double>(a[2]), as<T>(a[1]), nullptr);
  }
};

// ---- A wide band, by the block cyclic reduction of cyclic_reduction.py. A row here is one of a
// vector. Each group has three interior blocks and a separator, of c[0] rows each. `spikes` has the
// interior's response to the separators before and after it.

// (the separators' right-hand side, spikes, r)
struct ReduceBlocks {
  TRGPU_ROW("Ddd") {
    const int block = int(c[0]), interior = 3 * block, own = i % block;
    const long long group = i / block;
    const double* spikes = as<double>(a[1]) + group * interior * 2 * block + own;
    const double* r = as<double>(a[2]) + group * 4 * block;
    double sum = r[interior + own];
    TRGPU_FOR (int k = 0; k < interior; ++k) sum -= spikes[2ll * block * k + block] * r[k];
    if (i + block < rows)
      TRGPU_FOR (int k = 0; k < interior; ++k)
        sum -= spikes[2ll * block * (interior + k)] * r[4 * block + k];
    as<double>(a[0])[i] = sum;
  }
};

// (x, the interiors' inverses, spikes, r, the separators' x)
struct ExpandBlocks {
  TRGPU_ROW("Ddddd") {
    const int block = int(c[0]), interior = 3 * block, own = i % (4 * block);
    const long long group = i / (4 * block);
    const double* separators = as<double>(a[4]) + group * block;
    double x = own < interior ? 0.0 : separators[own - interior];
    if (own < interior) {
      const double* inverse = as<double>(a[1]) + group * interior * interior + own;
      const double* spikes = as<double>(a[2]) + (group * interior + own) * 2 * block + block;
      const double* r = as<double>(a[3]) + (i - own);
      TRGPU_FOR (int k = 0; k < interior; ++k) x += inverse[1ll * k * interior] * r[k];
      TRGPU_FOR (int k = group ? -block : 0; k < block; ++k) x -= spikes[k] * separators[k];
    }
    as<double>(a[0])[i] = x;
  }
};

}  // namespace trgpu

// X(name in Python, type above)
#define TRGPU_BAND_OPERATIONS(X)          \
  X(factor_chunk, FactorChunk)            \
  X(enter_band, SolveLower<true>)         \
  X(solve_lower, SolveLower<false>)       \
  X(solve_upper, SolveUpper<false>)       \
  X(leave_band, SolveUpper<true>)         \
  X(solve_blocks, SolveBlocks)            \
  X(reduce_blocks, ReduceBlocks)          \
  X(expand_blocks, ExpandBlocks)

#endif  // TRGPU_BANDS_H
