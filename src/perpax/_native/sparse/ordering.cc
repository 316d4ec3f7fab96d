// The approximate minimum degree ordering of Amestoy, Davis and Duff.
//
// It works on a quotient graph. An eliminated node becomes an element, which stands for the clique
// of its neighbours. Nodes with the same neighbours are merged, and count by their `weight`. All
// adjacency lists lie in one pool.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <utility>
#include <vector>

#include "analysis.h"

namespace perpax {
namespace {

class Elimination {
 public:
  explicit Elimination(const Graph& graph)
      : n_(graph.start.size() - 1),
        pool_(graph.list),
        nodes_(n_),
        buckets_(n_ + 1, kNone),
        by_hash_(n_, kNone) {
    // A node with many neighbours would be visited at every step, and must come last anyway.
    const int64_t crowded = std::max<int64_t>(16, 10 * std::sqrt(n_));
    for (int i = 0; i < n_; ++i) {
      Node& node = nodes_[i];
      node.start = graph.start[i];
      node.length = graph.start[i + 1] - node.start;
      node.last = i;
      if (node.length > crowded) {
        node.weight = 0;
        postponed_.push_back(i);
      }
    }
    for (int i = 0; i < n_; ++i) {
      if (!nodes_[i].weight) continue;
      for (const int32_t j : List(i)) nodes_[i].degree += nodes_[j].weight;
      Insert(i);
      ++left_;
    }
  }

  std::vector<int32_t> Run() {
    std::vector<int32_t> order;
    while (left_) {
      while (buckets_[least_] == kNone) ++least_;
      const int pivot = buckets_[least_];
      Remove(pivot);
      FormElement(pivot);
      MeasureElements(pivot);
      for (const int32_t i : List(pivot)) Prune(i, pivot);
      MergeTwins(pivot);
      UpdateDegrees(pivot);
      for (int i = pivot; i != kNone; i = nodes_[i].merged) order.push_back(i);
    }
    order.insert(order.end(), postponed_.begin(), postponed_.end());
    return order;
  }

 private:
  static constexpr int32_t kNone = -1;
  struct Node {
    int64_t start = 0;
    int32_t length = 0, elements = 0;  // a variable's list has its elements first
    int32_t weight = 1;                // zero unless it is a variable
    int32_t degree = 0;                // an element's is its size, or kNone once it is absorbed
    int32_t outside = 0;               // what it reaches beyond the pivot's element
    int32_t seen = kNone;              // the last pivot to visit it
    int32_t before = kNone, after = kNone, hash = 0;  // in a bucket of equal degrees, or hashes
    int32_t merged = kNone, last = kNone;             // the chain of nodes that it stands for
    int64_t compared = kNone;
  };
  struct Range {
    int32_t *from, *to;
    int32_t* begin() const { return from; }
    int32_t* end() const { return to; }
  };

  Range List(int i, int length = kNone) {
    int32_t* from = pool_.data() + nodes_[i].start;
    return {from, from + (length == kNone ? nodes_[i].length : length)};
  }

  void Insert(int i) {
    Node& node = nodes_[i];
    node.before = kNone;
    node.after = std::exchange(buckets_[node.degree], i);
    if (node.after != kNone) nodes_[node.after].before = i;
    least_ = std::min(least_, node.degree);
  }

  void Remove(int i) {
    const Node& node = nodes_[i];
    (node.before == kNone ? buckets_[node.degree] : nodes_[node.before].after) = node.after;
    if (node.after != kNone) nodes_[node.after].before = node.before;
  }

  void Absorb(int into, int i) {
    nodes_[nodes_[into].last].merged = i;
    nodes_[into].last = nodes_[i].last;
    nodes_[i].weight = 0;
  }

  // The pivot's list becomes all the variables that it reaches, and its elements are absorbed.
  void FormElement(int pivot) {
    Node& node = nodes_[pivot];
    const int64_t start = pool_.size();
    left_ -= std::exchange(node.weight, 0);
    node.degree = 0;
    const auto reach = [&](int i) {
      if (!nodes_[i].weight || nodes_[i].seen == pivot) return;
      nodes_[i].seen = pivot;
      node.degree += nodes_[i].weight;
      Remove(i);
      pool_.push_back(i);
    };
    for (int k = 0; k < node.length; ++k) {
      const int other = pool_[node.start + k];
      if (k >= node.elements) reach(other);
      if (k >= node.elements || nodes_[other].degree == kNone) continue;
      for (int m = 0; m < nodes_[other].length; ++m) reach(pool_[nodes_[other].start + m]);
      nodes_[other].degree = kNone;
    }
    node.start = start;
    node.length = pool_.size() - start;
  }

  void MeasureElements(int pivot) {
    for (const int32_t i : List(pivot)) {
      for (const int32_t e : List(i, nodes_[i].elements)) {
        Node& element = nodes_[e];
        if (element.seen != pivot) {
          element.seen = pivot;
          element.outside = element.degree;
        }
        element.outside -= nodes_[i].weight;
      }
    }
  }

  // Drops from a variable's list what the new element covers, and adds that element.
  void Prune(int i, int pivot) {
    Node& node = nodes_[i];
    int32_t *list = pool_.data() + node.start, kept = 0, elements = 0;
    int64_t outside = 0, sum = 0;
    for (int k = 0; k < node.length; ++k) {
      Node& other = nodes_[list[k]];
      const bool is_element = k < node.elements;
      if (is_element && other.outside == 0) other.degree = kNone;
      if (is_element ? other.degree == kNone : !other.weight || other.seen == pivot) continue;
      outside += is_element ? other.outside : other.weight;
      sum += list[k];
      list[kept++] = list[k];
      elements += is_element;
    }
    if (!kept) {  // it causes no more fill, and so goes with the pivot
      left_ -= node.weight;
      nodes_[pivot].degree -= node.weight;
      return Absorb(pivot, i);
    }
    // There is room, as the list has lost the pivot or one of the pivot's elements.
    list[kept] = list[std::min(elements, kept - 1)];
    list[elements] = pivot;
    node.length = kept + 1;
    node.elements = elements + 1;
    node.degree = std::min<int64_t>(node.degree, outside);
    node.hash = sum % n_;
    node.after = std::exchange(by_hash_[node.hash], i);
  }

  void MergeTwins(int pivot) {
    for (const int32_t member : List(pivot)) {
      if (!nodes_[member].weight) continue;
      for (int i = std::exchange(by_hash_[nodes_[member].hash], kNone); i != kNone;
           i = nodes_[i].after) {
        if (!nodes_[i].weight || nodes_[i].after == kNone) continue;
        ++comparisons_;
        for (const int32_t k : List(i)) nodes_[k].compared = comparisons_;
        for (int j = nodes_[i].after; j != kNone; j = nodes_[j].after) {
          const Range list = List(j);
          const auto shared = [&](int k) { return nodes_[k].compared == comparisons_; };
          if (nodes_[j].weight && nodes_[j].length == nodes_[i].length &&
              std::all_of(list.from, list.to, shared)) {
            nodes_[i].weight += nodes_[j].weight;
            Absorb(i, j);
          }
        }
      }
    }
  }

  void UpdateDegrees(int pivot) {
    int32_t *list = pool_.data() + nodes_[pivot].start, kept = 0;
    for (const int32_t i : List(pivot)) {
      Node& node = nodes_[i];
      if (!node.weight) continue;
      node.degree = std::min(node.degree + nodes_[pivot].degree, left_) - node.weight;
      Insert(i);
      list[kept++] = i;
    }
    nodes_[pivot].length = kept;
  }

  const int32_t n_;
  std::vector<int32_t> pool_;  // all the lists
  std::vector<Node> nodes_;
  std::vector<int32_t> buckets_, by_hash_, postponed_;
  int32_t left_ = 0, least_ = 0;
  int64_t comparisons_ = 0;
};

}  // namespace

std::vector<int32_t> MinimumDegree(const Graph& graph) { return Elimination(graph).Run(); }

}  // namespace perpax
