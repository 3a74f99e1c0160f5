// Sparse matrices, and the operations that recover one from products: their work on one row.
//
// As with operations.h, both drivers instantiate this file, and trgpu/_backends/row_operations.py
// states each operation again in array code. No row reads what another writes, so the result does
// not depend on their order.
//
// kArrays has a letter for each array, which is a capital if the array is written: i for int,
// f for float, d for double, and t for the type of the solve's vectors.
//
// A matrix is three arrays, in sliced ELLPACK form. The entries of eight neighbouring rows are
// interleaved in `columns` and `values` from starts[row / 8] on, which suits SIMD and GPU loads. A
// row's diagonal comes first, and short rows are padded with zeros in their diagonal's column.
#ifndef TRGPU_ROWS_H
#define TRGPU_ROWS_H

#include "operations.h"

#define TRGPU_ROW(letters)                                                                   \
  static constexpr const char* kArrays = letters;                                            \
  template <class T>                                                                         \
  static TRGPU_INLINE void apply(void* const* a, [[maybe_unused]] const double* c, int i, \
                                 [[maybe_unused]] long long rows)

namespace trgpu {

typedef unsigned long long Mask;

template <class Element>
TRGPU_INLINE Element* as(void* array) {
  return static_cast<Element*>(array);
}

constexpr int kSlice = 8;

struct Matrix {
  int *starts, *columns;
  float* values;
  TRGPU_INLINE explicit Matrix(void* const* a)
      : starts(as<int>(a[0])), columns(as<int>(a[1])), values(as<float>(a[2])) {}
  TRGPU_INLINE int begin(int i) const { return starts[i / kSlice] + i % kSlice; }
  TRGPU_INLINE int end(int i) const { return starts[i / kSlice + 1]; }
  TRGPU_INLINE void clear(int i) const {
    for (int k = begin(i), last = end(i); k < last; k += kSlice) columns[k] = i, values[k] = 0;
  }
  TRGPU_INLINE float times(int i, const float* x) const {
    float sum = 0;
    for (int k = begin(i), last = end(i); k < last; k += kSlice) sum += values[k] * x[columns[k]];
    return sum;
  }
};

// An operation on (out, x, matrix, ...) that needs its row of Ax, which a driver may vectorise.
template <class Op>
struct WithProduct {
  template <class T>
  static TRGPU_INLINE void apply(void* const* a, const double* c, int i, long long) {
    Op::template finish<T>(a, c, i, Matrix(a + 2).times(i, as<float>(a[1])));
  }
};

// A bijection of 32 bits, which orders rows and breaks ties.
TRGPU_INLINE unsigned scrambled(unsigned z) {
  z = (z ^ (z >> 16)) * 0x7FEB352Du;
  z = (z ^ (z >> 15)) * 0x846CA68Bu;
  return z ^ (z >> 16);
}

// (sizes, lengths); scalar: the number of lengths. A row here is a slice, whose size goes in the
// next place, so that a running sum gives the starts.
struct SliceSizes {
  TRGPU_ROW("Ii") {
    const int* lengths = as<int>(a[1]);
    int longest = 0;
    for (int k = kSlice * i; k < kSlice * (i + 1) && k < int(c[0]); ++k)
      longest = lengths[k] > longest ? lengths[k] : longest;
    if (i == 0) as<int>(a[0])[0] = 0;
    as<int>(a[0])[i + 1] = kSlice * longest;
  }
};

// ---- Compressed Hessians. Slot s of `products` is B times the seed vector of colour s. Slot s of
// `pattern` has each row's column of that colour, or -1. The first scalar is the number of slots.

// (pattern, colours, offsets); scalars: slots, the number of offsets, and whether they wrap round.
// Column j has the colour j mod slots.
struct StencilPattern {
  TRGPU_ROW("IIi") {
    const int slots = int(c[0]);
    for (int slot = 0; slot < slots; ++slot) as<int>(a[0])[slot * rows + i] = -1;
    for (int k = 0; k < int(c[1]); ++k) {
      long long j = 1ll * i + as<int>(a[2])[k];
      if (c[2] != 0) j += j < 0 ? rows : j >= rows ? -rows : 0;
      if (j >= 0 && j < rows) as<int>(a[0])[int(j) % slots * rows + i] = int(j);
    }
    as<int>(a[1])[i] = i % slots;
  }
};

// (seed, colours); scalar: a colour
struct SeedVector {
  TRGPU_ROW("Ti") { as<T>(a[0])[i] = as<int>(a[1])[i] == int(c[0]); }
};

// (lengths, pattern)
struct CountEntries {
  TRGPU_ROW("Ii") {
    int count = 0;
    for (int slot = 0; slot < int(c[0]); ++slot) count += as<int>(a[1])[slot * rows + i] >= 0;
    as<int>(a[0])[i] = count;
  }
};

// B[i, j] as the mean of its two measurements, or zero unless both variables are free.
template <class T>
TRGPU_INLINE double entry_of(void* const* a, long long rows, int slot, int i, int j) {
  const T *products = as<T>(a[0]), *free = as<T>(a[3]);
  const double sum = double(products[slot * rows + i]) + products[as<int>(a[2])[i] * rows + j];
  return free[i] > 0 && free[j] > 0 ? 0.5 * sum : 0.0;
}

// (errors, products, pattern, v, Bv): each row's error in predicting Bv, relative to the row's size
struct CheckCompressed {
  TRGPU_ROW("Ftitt") {
    const T *products = as<T>(a[1]), *v = as<T>(a[3]);
    double error = as<T>(a[4])[i], size = magnitude(error);
    for (int slot = 0; slot < int(c[0]); ++slot) {
      const int j = as<int>(a[2])[slot * rows + i];
      const double entry = products[slot * rows + i];
      error -= j < 0 ? 0.0 : entry * v[j];
      size += magnitude(entry);
    }
    as<float>(a[0])[i] = size == 0 ? 0.0f : float(magnitude(error) / size);
  }
};

// (band, products, pattern, colours, free); scalars: slots, width, factor.
// band[i, d] = factor * B[i, i + d], which is LAPACK's lower storage.
struct PackBand {
  TRGPU_ROW("Dtiit") {
    const int width = int(c[1]);
    double* band = as<double>(a[0]) + static_cast<long long>(width) * i;
    for (int d = 0; d < width; ++d) band[d] = 0;
    for (int slot = 0; slot < int(c[0]); ++slot) {
      const int j = as<int>(a[2])[slot * rows + i];
      if (j >= i && j - i < width) band[j - i] = c[2] * entry_of<T>(a + 1, rows, slot, i, j);
    }
  }
};

// (matrix, products, pattern, colours, free); scalars: slots, factor
struct PackMatrix {
  TRGPU_ROW("iIFtiit") {
    const Matrix out(a);
    const int first = out.begin(i);
    int last = first;
    for (int slot = 0; slot < int(c[0]); ++slot) {
      const int j = as<int>(a[4])[slot * rows + i];
      if (j < 0) continue;
      const int place = j == i ? first : last += kSlice;
      out.columns[place] = j;
      out.values[place] = float(c[1] * entry_of<T>(a + 3, rows, slot, i, j));
    }
    for (int k = last + kSlice; k < out.end(i); k += kSlice) out.columns[k] = i, out.values[k] = 0;
  }
};

// (next colours, colours, starts, columns) of a CSR pattern: one round of Jones and Plassmann's
// colouring (SIAM J. Sci. Comput. 14, 1993). A row that outranks all uncoloured rows within
// distance two takes the first colour that none within that distance has.
struct Colour {
  TRGPU_ROW("Iiii") {
    const int *colours = as<int>(a[1]), *starts = as<int>(a[2]), *columns = as<int>(a[3]);
    as<int>(a[0])[i] = colours[i];
    if (colours[i] >= 0) return;
    const unsigned rank = scrambled(i);
    Mask taken = 0;
    for (int k = starts[i]; k < starts[i + 1]; ++k) {
      const int j = columns[k];
      for (int m = starts[j]; m < starts[j + 1]; ++m) {
        const int colour = colours[columns[m]];
        if (colour < 0 && scrambled(columns[m]) > rank) return;
        if (colour >= 0 && colour < 64) taken |= Mask(1) << colour;
      }
    }
    int colour = 0;
    while (colour < 64 && (taken >> colour & 1)) ++colour;
    as<int>(a[0])[i] = colour;
  }
};

// (sums, rows, columns, values, groups, labels); scalars: n, and the number of groups. For entries
// that are sorted by row. The first of each row takes all of them from the row's plain and
// labelled sums, so that their order is fixed.
struct SubtractEntries {
  TRGPU_ROW("Diidit") {
    const int* own = as<int>(a[1]);
    if (i > 0 && own[i - 1] == own[i]) return;
    const long long size = c[0], labelled = c[0] * c[1];
    for (int k = i; k < rows && own[k] == own[i]; ++k) {
      const int j = as<int>(a[2])[k];
      double* sum = as<double>(a[0]) + as<int>(a[4])[j] * size + own[i];
      sum[0] -= as<double>(a[3])[k];
      sum[labelled] -= as<double>(a[3])[k] * as<T>(a[5])[j];
    }
  }
};

}  // namespace trgpu

// X(name in Python, type above)
#define TRGPU_MATRIX_OPERATIONS(X)     \
  X(slice_sizes, SliceSizes)           \
  X(stencil_pattern, StencilPattern)   \
  X(seed_vector, SeedVector)           \
  X(count_entries, CountEntries)       \
  X(check_compressed, CheckCompressed) \
  X(pack_band, PackBand)               \
  X(pack_matrix, PackMatrix)           \
  X(colour, Colour)                    \
  X(subtract_entries, SubtractEntries)

#endif  // TRGPU_ROWS_H
