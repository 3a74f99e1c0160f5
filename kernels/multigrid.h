// Aggregation, and the passes of a multigrid cycle. These are row operations in the sense of rows.h,
// and trgpu/_backends/multigrid_operations.py states each again in array code.
#ifndef TRGPU_MULTIGRID_H
#define TRGPU_MULTIGRID_H

#include "rows.h"

namespace trgpu {

// ---- Aggregation

// (smoother, choices, matrix); scalars: the most that the smoother may exceed 1 / sum |row|, and
// the share of the diagonal below which a row's other entries need no coarse level.
// Such a row's choice is -1, and any other's is the row itself.
struct WeighRows {
  TRGPU_ROW("FIiif") {
    const Matrix matrix(a + 2);
    const float diagonal = magnitude(matrix.values[matrix.begin(i)]);
    float others = 0;
    for (int k = matrix.begin(i) + kSlice; k < matrix.end(i); k += kSlice)
      others += magnitude(matrix.values[k]);
    const float least = (diagonal + others) / float(c[0]);
    const float weight = diagonal > least ? diagonal : least;
    as<float>(a[0])[i] = weight > 0 ? 1 / weight : 1.0f;
    as<int>(a[1])[i] = others > float(c[1]) * diagonal ? i : -1;
  }
};

TRGPU_INLINE bool is_paired(const int* choices, int i) {
  return choices[i] >= 0 && choices[i] != i && choices[choices[i]] == i;
}

// An edge's matching priority, the same from both ends. Strengths are compared coarsely, so that on
// a regular grid the tie-breakers decide, and give rectangular aggregates.
TRGPU_INLINE Mask preference(float strength, int i, int j) {
  union {
    float value;
    unsigned bits;
  } word = {strength};
  const unsigned low = i < j ? i : j, gap = i < j ? j - i : i - j;
  const Mask is_aligned = ~(low / gap) & 1;
  const unsigned tie = gap < 4 ? ~gap : scrambled(low * 31 + gap) >> 1;
  return Mask((word.bits + 0x100000u) >> 22) << 33 | is_aligned << 32 | tie;
}

// (next choices, choices, smoother, matrix); scalars: a pair's least strength, as a fraction of the
// row's strongest coupling plus a constant. One round of matching: each unpaired row chooses its
// strongest unpaired neighbour.
struct Propose {
  TRGPU_ROW("Iifiif") {
    const int* choices = as<int>(a[1]);
    const float* smoother = as<float>(a[2]);
    const Matrix matrix(a + 3);
    int choice = choices[i];
    if (choice >= 0 && !is_paired(choices, i)) {
      float strongest = 0, chosen = 0;
      Mask best = 0;
      for (int k = matrix.begin(i) + kSlice; k < matrix.end(i); k += kSlice) {
        const int j = matrix.columns[k];
        const float strength = -matrix.values[k] * (smoother[i] + smoother[j]);
        strongest = strength > strongest ? strength : strongest;
        if (!(strength > 0.6f * chosen) || choices[j] < 0 || is_paired(choices, j)) continue;
        const Mask key = preference(strength, i, j);
        if (key > best) best = key, choice = j, chosen = strength;
      }
      if (!(chosen > float(c[0]) * strongest + float(c[1]))) choice = i;
    }
    as<int>(a[0])[i] = choice;
  }
};

// The lower row of a pair leads it, and a row that is unpaired but has a choice leads itself.
TRGPU_INLINE int leader_of(const int* choices, int i) {
  return choices[i] < 0 || (is_paired(choices, i) && choices[i] < i) ? choices[i] : i;
}

// (whether each row is a leader, choices)
struct FindLeaders {
  TRGPU_ROW("Ii") { as<int>(a[0])[i] = leader_of(as<int>(a[1]), i) == i; }
};

// (groups, members, the pairs' smoother, the pairs' choices, smoother, choices, the running count of
// leaders). The smoother still acts on single rows, so a pair's diagonal is the sum of its rows'.
struct NumberPairs {
  TRGPU_ROW("IIFIfii") {
    const float* smoother = as<float>(a[4]);
    const int *choices = as<int>(a[5]), leader = leader_of(choices, i);
    const int group = as<int>(a[0])[i] = leader < 0 ? -1 : as<int>(a[6])[leader] - 1;
    if (leader != i) return;
    const int partner = is_paired(choices, i) ? choices[i] : -1;
    as<int>(a[1])[2ll * group] = i, as<int>(a[1])[2ll * group + 1] = partner;
    as<float>(a[2])[group] = 1 / (1 / smoother[i] + (partner < 0 ? 0.0f : 1 / smoother[partner]));
    as<int>(a[3])[group] = group;
  }
};

// (groups, members; then both of these for the pairs, and for the pairs of pairs). The members
// must all be -1 at first.
struct JoinPairs {
  TRGPU_ROW("IIiiii") {
    const int pair = as<int>(a[2])[i];
    const long long group = as<int>(a[0])[i] = pair < 0 ? -1 : as<int>(a[4])[pair];
    if (group < 0) return;
    const int place = 2 * (as<int>(a[5])[2 * group] != pair) + (as<int>(a[3])[2ll * pair] != i);
    as<int>(a[1])[4 * group + place] = i;
  }
};

// (lengths, starts, members); scalar: the most rows in an aggregate. Room for all their entries.
struct SumLengths {
  TRGPU_ROW("Iii") {
    const int *starts = as<int>(a[1]), *members = as<int>(a[2]) + static_cast<long long>(c[0]) * i;
    int length = 0;
    for (int m = 0; m < int(c[0]); ++m)
      if (members[m] >= 0) length += starts[members[m] / kSlice + 1] - starts[members[m] / kSlice];
    as<int>(a[0])[i] = length / kSlice;
  }
};

// (coarse matrix, matrix, members, places, groups, lengths); scalar as above.
// Finds the columns and length of a row of P'AP, and for each entry of A the index of the coarse
// entry to which it adds, or -1.
struct MergeColumns {
  TRGPU_ROW("iIFiifiIiI") {
    const Matrix out(a), fine(a + 3);
    const int* members = as<int>(a[6]) + static_cast<long long>(c[0]) * i;
    const int first = out.begin(i);
    int last = first + kSlice;
    out.clear(i);
    for (int m = 0; m < int(c[0]); ++m) {
      if (members[m] < 0) continue;
      for (int k = fine.begin(members[m]), end = fine.end(members[m]); k < end; k += kSlice) {
        const int group = as<int>(a[8])[fine.columns[k]];
        int place = group < 0 ? -1 : first;
        while (group >= 0 && place < last && out.columns[place] != group) place += kSlice;
        if (place == last) out.columns[last] = group, last += kSlice;
        as<int>(a[7])[k] = place;
      }
    }
    as<int>(a[9])[i] = (last - first) / kSlice;
  }
};

// (coarse matrix, matrix, members, places); scalar as above. The values of that row.
struct MergeValues {
  TRGPU_ROW("iiFiifii") {
    const Matrix out(a), fine(a + 3);
    const int *members = as<int>(a[6]) + static_cast<long long>(c[0]) * i, *places = as<int>(a[7]);
    for (int k = out.begin(i), end = out.end(i); k < end; k += kSlice) out.values[k] = 0;
    for (int m = 0; m < int(c[0]); ++m) {
      if (members[m] < 0) continue;
      for (int k = fine.begin(members[m]), end = fine.end(members[m]); k < end; k += kSlice)
        if (places[k] >= 0) out.values[places[k]] += fine.values[k];
    }
  }
};

// ---- A cycle on A x = r

// (r, x, given, smoother); scalar: a factor. Rounds r to float, and smooths from x = 0.
struct EnterCycle {
  TRGPU_ROW("FFtf") {
    const float r = float(c[0] * as<T>(a[2])[i]);
    as<float>(a[0])[i] = r;
    as<float>(a[1])[i] = as<float>(a[3])[i] * r;
  }
};

// (residual, x, matrix, r)
struct Residual : WithProduct<Residual> {
  static constexpr const char* kArrays = "Ffiiff";
  template <class T>
  static TRGPU_INLINE void finish(void* const* a, const double*, int i, float product) {
    as<float>(a[0])[i] = as<float>(a[5])[i] - product;
  }
};

// (coarse r, coarse x, coarse smoother, members, residual): sums four members, and smooths from x =
// 0. The residual has a zero before its first element, where a member of -1 points.
struct Restrict {
  TRGPU_ROW("FFfif") {
    const int* members = as<int>(a[3]) + 4ll * i;
    const float* residual = as<float>(a[4]) + 1;
    const float r =
        residual[members[0]] + residual[members[1]] + residual[members[2]] + residual[members[3]];
    as<float>(a[0])[i] = r;
    as<float>(a[1])[i] = as<float>(a[2])[i] * r;
  }
};

// Adds an aggregate's correction to its members, which are in no other aggregate.
TRGPU_INLINE void prolong(float* fine, const int* members, float correction) {
  for (int m = 0; m < 4; ++m)
    if (members[m] >= 0) fine[members[m]] += correction;
}

// A Jacobi sweep, of (out, x, matrix, r, smoother)
TRGPU_INLINE float swept(void* const* a, int i, float product) {
  return as<float>(a[1])[i] + as<float>(a[6])[i] * (as<float>(a[5])[i] - product);
}

// (fine x, x, matrix, r, smoother, members); scalar: a factor. Sweeps, and prolongs the result.
struct Correct : WithProduct<Correct> {
  static constexpr const char* kArrays = "Ffiifffi";
  template <class T>
  static TRGPU_INLINE void finish(void* const* a, const double* c, int i, float product) {
    prolong(as<float>(a[0]), as<int>(a[7]) + 4ll * i, float(c[0]) * swept(a, i, product));
  }
};

// (fine x, a symmetric inverse, r, members); scalar: a factor. Solves, and prolongs the result.
struct SolveCoarsest {
  TRGPU_ROW("Fffi") {
    float x = 0;
    for (int j = 0; j < rows; ++j) x += as<float>(a[1])[j * rows + i] * as<float>(a[2])[j];
    prolong(as<float>(a[0]), as<int>(a[3]) + 4ll * i, float(c[0]) * x);
  }
};

struct LeaveCycle : WithProduct<LeaveCycle> {
  static constexpr const char* kArrays = "Tfiifff";
  template <class T>
  static TRGPU_INLINE void finish(void* const* a, const double*, int i, float product) {
    as<T>(a[0])[i] = swept(a, i, product);
  }
};

}  // namespace trgpu

// X(name in Python, type above)
#define TRGPU_MULTIGRID_OPERATIONS(X) \
  X(weigh_rows, WeighRows)            \
  X(propose, Propose)                 \
  X(find_leaders, FindLeaders)        \
  X(number_pairs, NumberPairs)        \
  X(join_pairs, JoinPairs)            \
  X(sum_lengths, SumLengths)          \
  X(merge_columns, MergeColumns)      \
  X(merge_values, MergeValues)        \
  X(enter_cycle, EnterCycle)          \
  X(residual, Residual)               \
  X(restrict, Restrict)               \
  X(correct, Correct)                 \
  X(solve_coarsest, SolveCoarsest)    \
  X(leave_cycle, LeaveCycle)

#endif  // TRGPU_MULTIGRID_H
