// What the multifrontal factorisation needs to know about a pattern. It is computed once for each
// pattern.
//
// A matrix comes as a list of entries. Its factors are stored as dense column-major panels, one for
// each front: first all those of L, and then those of the transpose of U.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "../runtime/interface.h"

namespace perpax {

// The positions of a matrix's entries. They may repeat, and all lie within n x n.
struct Pattern {
  int32_t n;
  int64_t entries;
  const int32_t *rows, *columns;
};

// Node i's neighbours are list[start[i]] up to list[start[i + 1]].
struct Graph {
  std::vector<int64_t> start;
  std::vector<int32_t> list{};
};

// The nodes of a symmetric graph, in an order of elimination with little fill.
std::vector<int32_t> MinimumDegree(const Graph& graph);

// Consecutive pivots whose columns have one pattern, and so make a dense block.
struct Front {
  int32_t first;                  // its first column
  int32_t pivots = 0, below = 0;  // it has `pivots` columns, and pivots + below rows
  int32_t children = 0;
  int32_t stack = 0;  // its update goes on one of two stacks, and its children's on the other
  int64_t rows = 0;   // where those below start, in `Analysis::rows` and `in_parent`
  int64_t panel = 0;  // where its columns start, in L and in the transpose of U
  int32_t height() const { return pivots + below; }
};

// Of the pattern of A + A', with pivots taken from the diagonal.
struct Analysis {
  explicit Analysis(const Pattern& pattern);
  static std::shared_ptr<const Analysis> Of(const Pattern& pattern);  // remembers the latest few

  int32_t n;
  std::vector<int32_t> entry_rows, entry_columns;
  std::vector<int32_t> order;  // the unknown of each pivot
  std::vector<Front> fronts;   // children before their parents
  std::vector<int32_t> rows, in_parent;
  std::vector<int64_t> slots, diagonal;  // each entry's place in the factors: L, and then U
  int64_t panels = 0, stacks[2] = {};    // the lengths of L, and of the stacks
  double operations = 0;

 private:
  void FindFronts(const std::vector<int32_t>& parent, const std::vector<int32_t>& counts);
  void FindRows(const Graph& graph, const std::vector<int32_t>& place);
  void FindSlots(const std::vector<int32_t>& place);

  std::vector<int32_t> front_of_;
};

// Problems that share a pattern. Each array has a row for each problem, or one that they share.
struct SparseBatch {
  enum Task : int64_t { kSolve, kMultiply };
  // A product has no d or keep.
  enum Input { values, rows, columns, live, vector, d, keep, kInputs };
  View in[kInputs], out;
  int64_t task, cores;
  bool transposed, absolute;

  Pattern pattern() const {
    return {int32_t(out.last()), in[rows].count(), in[rows].as<int32_t>(),
            in[columns].as<int32_t>()};
  }

  // What is wrong with the types, shapes and positions, or null.
  const char* Fault() const;
};

}  // namespace perpax
