// The symbolic analysis of a sparse matrix: its ordering, its elimination tree, its supernodes, and
// the place of each entry in the factors. analysis.h describes the results.
#include <algorithm>
#include <climits>
#include <cstddef>
#include <cstdint>
#include <list>
#include <memory>
#include <mutex>
#include <numeric>
#include <utility>
#include <vector>

#include "analysis.h"

namespace perpax {
namespace {

using Indices = std::vector<int32_t>;

// Of A + A' without its diagonal, and with no edge twice.
Graph GraphOf(const Pattern& pattern) {
  Graph graph{std::vector<int64_t>(pattern.n + 1)};
  const auto each_edge = [&](const auto& visit) {
    for (int64_t e = 0; e < pattern.entries; ++e) {
      const int i = pattern.rows[e], j = pattern.columns[e];
      if (i == j) continue;
      visit(i, j);
      visit(j, i);
    }
  };
  each_edge([&](int i, int) { ++graph.start[i + 1]; });
  std::partial_sum(graph.start.begin(), graph.start.end(), graph.start.begin());
  std::vector<int64_t> ends(graph.start);
  graph.list.resize(graph.start.back());
  each_edge([&](int i, int j) { graph.list[ends[i]++] = j; });

  Indices seen(pattern.n, -1);
  int64_t kept = 0;
  for (int i = 0; i < pattern.n; ++i)
    for (int64_t k = std::exchange(graph.start[i], kept); k < ends[i]; ++k)
      if (std::exchange(seen[graph.list[k]], i) != i) graph.list[kept++] = graph.list[k];
  graph.start.back() = kept;
  graph.list.resize(kept);
  return graph;
}

Indices Inverse(const Indices& order) {
  Indices place(order.size());
  for (size_t k = 0; k < order.size(); ++k) place[order[k]] = k;
  return place;
}

// Calls visit(j, k) for each edge between the pivots j < k, by increasing k.
template <class Visit>
void EachEarlier(const Graph& graph, const Indices& order, const Visit& visit) {
  const Indices place = Inverse(order);
  for (int k = 0; k < int(order.size()); ++k)
    for (int64_t e = graph.start[order[k]]; e < graph.start[order[k] + 1]; ++e)
      if (const int j = place[graph.list[e]]; j < k) visit(j, k);
}

// Liu's elimination tree. A root's parent is n.
Indices Tree(const Graph& graph, const Indices& order) {
  const int n = order.size();
  Indices parent(n, n), shortcut(n, n);
  EachEarlier(graph, order, [&](int j, int k) {
    while (j < k) {
      const int next = std::exchange(shortcut[j], k);
      if (next == n) parent[j] = k;
      j = next;
    }
  });
  return parent;
}

// The same elimination, with each subtree in one piece.
Indices Postordered(const Indices& order, const Indices& parent) {
  const int n = order.size();
  Indices sizes(n + 1, 1), ends(n + 1, n), result(n);
  for (int j = 0; j < n; ++j) sizes[parent[j]] += sizes[j];
  for (int j = n - 1; j >= 0; --j) {
    ends[j] = ends[parent[j]] - 1;
    result[ends[j]] = order[j];
    ends[parent[j]] -= sizes[j];
  }
  return result;
}

// How many entries each column of L has below the diagonal. Row k's lie on the paths up to k.
Indices Counts(const Graph& graph, const Indices& order, const Indices& parent) {
  Indices counts(order.size()), seen(order.size(), -1);
  EachEarlier(graph, order, [&](int j, int k) {
    for (; j < k && seen[j] != k; j = parent[j]) {
      seen[j] = k;
      ++counts[j];
    }
  });
  return counts;
}

}  // namespace

Analysis::Analysis(const Pattern& pattern)
    : n(pattern.n),
      entry_rows(pattern.rows, pattern.rows + pattern.entries),
      entry_columns(pattern.columns, pattern.columns + pattern.entries) {
  const Graph graph = GraphOf(pattern);
  order = MinimumDegree(graph);
  order = Postordered(order, Tree(graph, order));
  const Indices parent = Tree(graph, order), place = Inverse(order);
  FindFronts(parent, Counts(graph, order, parent));
  FindRows(graph, place);
  FindSlots(place);
}

// Relaxed supernodes: a column joins its child's front if few of the front's entries would then be
// zeros.
void Analysis::FindFronts(const Indices& parent, const Indices& counts) {
  // That is this share of them, plus as many as the overhead of one more front costs.
  constexpr double kZeros = 0.12, kFreeZeros = 3;
  double nonzeros = 0;
  front_of_.resize(n);
  for (int j = 0; j < n; ++j) {
    const double width = j ? fronts.back().pivots + 1 : 1, length = counts[j] + 1;
    const double stored = width * (width + 1) / 2 + width * counts[j];
    if (!j || parent[j - 1] != j || stored - nonzeros - length > kZeros * stored + kFreeZeros) {
      fronts.push_back({j});
      nonzeros = 0;
    }
    ++fronts.back().pivots;
    fronts.back().below = counts[j];
    nonzeros += length;
    front_of_[j] = fronts.size() - 1;
    operations += 2 * length * length;
  }
  for (auto front = fronts.rbegin(); front != fronts.rend(); ++front) {
    if (!front->below) continue;
    Front& above = fronts[front_of_[parent[front->first + front->pivots - 1]]];
    ++above.children;
    front->stack = !above.stack;
  }
}

void Analysis::FindRows(const Graph& graph, const Indices& place) {
  Indices seen(n, -1), position(n), waiting;
  int64_t tops[2] = {};
  for (int f = 0; f < int(fronts.size()); ++f) {
    Front& front = fronts[f];
    const int end = front.first + front.pivots;
    const auto add = [&](int i) {
      if (i >= end && std::exchange(seen[i], f) != f) rows.push_back(i);
    };
    front.rows = rows.size();
    front.panel = panels;
    panels += int64_t(front.height()) * front.pivots;
    for (int j = front.first; j < end; ++j)
      for (int64_t e = graph.start[order[j]]; e < graph.start[order[j] + 1]; ++e)
        add(place[graph.list[e]]);
    for (auto child = waiting.end() - front.children; child != waiting.end(); ++child)
      for (int i = 0; i < fronts[*child].below; ++i) add(rows[fronts[*child].rows + i]);
    std::sort(rows.begin() + front.rows, rows.end());
    in_parent.resize(rows.size());

    for (int j = 0; j < front.pivots; ++j) position[front.first + j] = j;
    for (int i = 0; i < front.below; ++i) position[rows[front.rows + i]] = front.pivots + i;
    tops[front.stack] += int64_t(front.below) * front.below;
    stacks[front.stack] = std::max(stacks[front.stack], tops[front.stack]);
    for (int c = 0; c < front.children; ++c) {
      const Front& child = fronts[waiting.back()];
      waiting.pop_back();
      tops[child.stack] -= int64_t(child.below) * child.below;
      for (int64_t i = child.rows; i < child.rows + child.below; ++i)
        in_parent[i] = position[rows[i]];
    }
    if (front.below) waiting.push_back(f);
  }
}

void Analysis::FindSlots(const Indices& place) {
  const auto slot = [&](int row, int column) {
    const int i = std::max(row, column), j = std::min(row, column);
    const Front& front = fronts[front_of_[j]];
    const int32_t* below = rows.data() + front.rows;
    const int64_t down =
        i < front.first + front.pivots
            ? i - front.first
            : front.pivots + (std::lower_bound(below, below + front.below, i) - below);
    return (row < column) * panels + front.panel + int64_t(j - front.first) * front.height() + down;
  };
  slots.resize(entry_rows.size());
  diagonal.resize(n);
  for (size_t e = 0; e < slots.size(); ++e)
    slots[e] = slot(place[entry_rows[e]], place[entry_columns[e]]);
  for (int i = 0; i < n; ++i) diagonal[i] = slot(place[i], place[i]);
}

std::shared_ptr<const Analysis> Analysis::Of(const Pattern& pattern) {
  // A solve needs the patterns of its Newton matrix, of its certificate, and of their transposes.
  constexpr size_t kKept = 4;
  static std::mutex mutex;
  static auto& known = *new std::list<std::shared_ptr<const Analysis>>;  // threads may outlive exit
  const auto same = [&](const auto& old) {
    return old->n == pattern.n && int64_t(old->entry_rows.size()) == pattern.entries &&
           std::equal(pattern.rows, pattern.rows + pattern.entries, old->entry_rows.begin()) &&
           std::equal(pattern.columns, pattern.columns + pattern.entries,
                      old->entry_columns.begin());
  };
  std::unique_lock lock(mutex);
  if (const auto found = std::find_if(known.begin(), known.end(), same); found != known.end()) {
    known.splice(known.begin(), known, found);
    return known.front();
  }
  lock.unlock();
  auto fresh = std::make_shared<const Analysis>(pattern);
  lock.lock();
  known.push_front(fresh);
  known.resize(std::min(known.size(), kKept));
  return fresh;
}

const char* SparseBatch::Fault() const {
  if ((out.type != 'd' && out.type != 'f') || out.rank != 2) return "the result has a wrong type";
  if (out.last() > INT_MAX || in[rows].count() > INT_MAX) return "the matrix is too large";
  for (int i = 0; i < (task == kSolve ? kInputs : d); ++i) {
    const bool index = i == rows || i == columns, mask = i == live || i == keep;
    const int64_t length = i <= columns ? in[rows].count() : i == live ? 1 : out.last();
    if (in[i].type != (index ? 'i' : mask ? '?' : out.type)) return "an array has a wrong type";
    const bool shared = in[i].last(2) == 1 && i != live;
    if (in[i].rank != 2 || in[i].last() != length || (!shared && in[i].last(2) != out.last(2)))
      return "an array has a wrong shape";
  }
  const Pattern positions = pattern();
  typedef uint32_t Four __attribute__((vector_size(16), aligned(4)));
  const uint32_t n = positions.n;
  Four outside{};
  for (const int32_t* list : {positions.rows, positions.columns}) {
    int64_t e = 0;
    for (; e + 4 <= positions.entries; e += 4)
      outside |= (Four)(*reinterpret_cast<const Four*>(list + e) >= n);
    for (; e < positions.entries; ++e) outside[0] |= uint32_t(list[e]) >= n;
  }
  return outside[0] | outside[1] | outside[2] | outside[3] ? "an entry is outside the matrix"
                                                           : nullptr;
}

}  // namespace perpax
