// The rows that share the lanes: where their inputs come from, and where their results go.
#pragma once

#include <algorithm>

#include "job.h"
#include "random.h"

namespace lpjax::LPJAX_PRECISION {

LPJAX_INLINE Real inside_unit_interval(const Real& u) { return min(1 - (kEps / 2), max(kTiny, u)); }

// Consecutive rows of a job. Lanes past the last of them repeat it.
struct Group {
  const Job<Float>& job;
  int64_t first, count;
  Lanes<int64_t> member, row;

  Group(const Job<Float>& job, int64_t first, int64_t end)
      : job(job),
        first(first),
        count(std::min<int64_t>(kLanes, end - first)),
        member(first / job.rows),
        row(Lanes<int64_t>::by_lane([&, start = first % job.rows](int lane) {
          return start + std::min<int64_t>(lane, count - 1);
        })) {
    if (row[kLanes - 1] < job.rows) return;
    for (int lane = 0; lane < kLanes; ++lane) {
      member[lane] += row[lane] / job.rows;
      row[lane] %= job.rows;
    }
  }

  // The one member of all these rows, or -1 if they have several.
  [[nodiscard]] int64_t only_member() const {
    return member[0] == member[kLanes - 1] ? member[0] : -1;
  }

  template <class T, class Function>
  [[nodiscard]] Lanes<T> by_member(Function of_member) const {
    if (only_member() >= 0) return of_member(member[0]);
    return Lanes<T>::by_lane([&](int lane) { return of_member(member[lane]); });
  }

  [[nodiscard]] Real theta() const {
    return by_member<Float>([&](int64_t at) { return job.thetas[at]; });
  }

  [[nodiscard]] Real power(int64_t nest) const {
    return by_member<Float>([&](int64_t at) { return job.powers[(at * job.nests()) + nest]; });
  }

  [[nodiscard]] Stream streams() const {
    const Stream source{by_member<uint64_t>([&](int64_t at) {
      return (uint64_t{job.sources[2 * at]} << 32) | job.sources[(2 * at) + 1];
    })};
    return source.split(row.view<uint64_t>() * job.stride);
  }

  // Into an array by member, row and column. `columns` begins with the column `begin`.
  void write_rows(Float* result, const Real* columns, int64_t begin, int64_t end) const {
    for (int64_t lane = 0; lane < count; ++lane) {
      Float* const target = result + ((first + lane) * job.dim) + begin;
#pragma GCC unroll 4
      for (int64_t at = 0; at < end - begin; ++at) target[at] = columns[at][lane];
    }
  }

  // Into an array by member, column and row.
  void write_column(Float* result, const Real& values, int64_t column, int64_t columns) const {
    const auto place = [&](int64_t lane) {
      return (((member[lane] * columns) + column) * job.rows) + row[lane];
    };
    if (only_member() >= 0 && count == kLanes) {
      std::memcpy(result + place(0), &values, sizeof values);
    } else {
      for (int64_t lane = 0; lane < count; ++lane) result[place(lane)] = values[lane];
    }
  }
};

}  // namespace lpjax::LPJAX_PRECISION
