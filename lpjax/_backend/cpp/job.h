// One call of the kernel, as handler.cc hands it to the code of one precision.
#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

namespace lpjax {

// Rows are numbered through all members, each of which has its own stream and parameters.
template <class T>
struct Job {
  std::string_view family;
  int64_t dim = 0;
  int64_t members = 0;
  int64_t rows = 0;        // Of each member.
  int64_t stride = 1;      // Row i of a member takes split `stride` i of its source.
  int64_t max_points = 0;  // Of a Galambos row, or 0 for the default.

  const uint32_t* sources = nullptr;  // The high and the low word of each member's stream.
  const T* thetas = nullptr;
  const T* powers = nullptr;  // By member and nest. NaN marks a member that is not valid.

  std::vector<int32_t> parents;  // Of each nest. The root is first, and has -1.
  std::vector<int32_t> homes;    // The nest of each column. It is empty for a flat norm.
  std::vector<bool> flipped;

  // The results. Any may be null, if it is not wanted. All but `values` serve gradients.
  T* values = nullptr;
  T* logs = nullptr;      // Of the exponentials E, or of Y.
  T* winners = nullptr;   // What Y's derivative needs of the point that gave each coordinate.
  T* by_log_z = nullptr;  // The two partial derivatives of each value φ(z).
  T* by_theta = nullptr;
  T* of_rows = nullptr;    // By member, quantity and row.
  bool by_column = false;  // Whether Z's logs and derivatives are stored so, and not by row.

  [[nodiscard]] int64_t nests() const { return static_cast<int64_t>(parents.size()); }
};

// Fills in the rows from `begin` up to `end`.
void draw(const Job<float>& job, int64_t begin, int64_t end);
void draw(const Job<double>& job, int64_t begin, int64_t end);

}  // namespace lpjax
