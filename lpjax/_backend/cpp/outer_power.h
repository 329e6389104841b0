// Outer power copulas, by the routes and counters of sampling/_flat.py and _nested.py.
//
// A flat norm is a tree of one nest. Every route gives Z = scale E^q, with a scale for each nest.
#pragma once

#include <utility>
#include <vector>

#include "counts.h"
#include "families.h"
#include "group.h"

namespace lpjax::LPJAX_PRECISION {

class OuterPower {
 public:
  explicit OuterPower(const Job<Float>& job)
      : job_(job), nests_(job.nests()), exponentials_(job.dim) {}

  void draw(int64_t begin, int64_t end) {
    int64_t member = -1;
    for (int64_t first = begin; first < end; first += kLanes) {
      const Group group(job_, first, end);
      if (member < 0 || group.only_member() != member) take_parameters(group);
      member = group.only_member();
      draw_group(group);
    }
  }

 private:
  static constexpr int64_t kStrip = 8;  // So many columns are finished and written together.

  struct Nest {
    Real p, q, alpha;
    Real log_stable, log_scale;
    Real scale;     // Only for the lanes of `is_plain`.
    Mask is_plain;  // Whether p is 1 and the scale in range, so that z needs no logarithm.
  };

  // What a row without a frailty has in its place.
  struct Radial {
    Real log_rho = 0, log_v = 0;
    Real log_norm = 0;  // Of the vector that R V multiplies.
  };

  const Job<Float>& job_;
  std::unique_ptr<Family> family_;
  std::vector<Nest> nests_;
  std::vector<Real> exponentials_;

  [[nodiscard]] bool is_flat() const { return job_.homes.empty(); }
  [[nodiscard]] int64_t home(int64_t column) const { return is_flat() ? 0 : job_.homes[column]; }

  void take_parameters(const Group& group) {
    family_ = family_named(job_.family, group.theta(), job_.dim);
    for (int64_t at = 0; at < job_.nests(); ++at) {
      Nest& nest = nests_[at];
      nest.p = group.power(at);
      nest.q = 1 / nest.p;
      nest.alpha = at == 0 ? nest.q : nests_[job_.parents[at]].p / nest.p;
    }
  }

  void draw_group(const Group& group) {
    const Stream stream = group.streams();
    Real sum = 0;
    for (int64_t column = 0; column < job_.dim; ++column) {
      sum += exponentials_[column] = stream.exponential(column);
    }
    const Mask by_frailty = is_flat() ? family_->prefers_frailty : family_->has_frailty;
    draw_stables(stream, is_flat() ? by_frailty : -1);
    const Real log_m = any(by_frailty) ? family_->log_frailty(stream.split(0)) : 0;
    Radial radial;
    if (any(~by_frailty)) {
      radial = is_flat() ? flat_radial(stream, sum) : nested_radial(stream);
      radial.log_rho = family_->log_radius(stream.split(0)) + radial.log_v;
    }
    const Real shift = where(by_frailty, -log_m, radial.log_rho - radial.log_norm);
    set_scales(shift);
    if (job_.of_rows != nullptr) {
      const std::array of_rows{is_flat() ? nests_[0].log_scale : shift,
                               where(by_frailty, log_m, radial.log_rho),
                               where(by_frailty, 0, radial.log_v), sum};
      for (int at = 0; at < 4; ++at) group.write_column(job_.of_rows, of_rows[at], at, 4);
    }
    for (int64_t begin = 0; begin < job_.dim; begin += kStrip) {
      write_strip(group, begin, std::min(begin + kStrip, job_.dim));
    }
  }

  void draw_stables(const Stream& stream, const Mask& wanted) {
    for (int64_t at = 0; at < job_.nests(); ++at) {
      Nest& nest = nests_[at];
      const auto stable = [&] {
        return log_stable_power(stream.skip(job_.dim + (2 * at)), nest.alpha);
      };
      nest.log_stable = either(wanted & (nest.alpha < 1), stable, [] { return 0; });
    }
  }

  void set_scales(const Real& shift) {
    for (int64_t at = 0; at < job_.nests(); ++at) {
      Nest& nest = nests_[at];
      if (at == 0) {
        nest.log_scale = shift - nest.log_stable;
      } else {
        const Nest& parent = nests_[job_.parents[at]];
        nest.log_scale = parent.log_scale - nest.log_stable * parent.q;
      }
      nest.is_plain = (nest.p == 1) & (abs(nest.log_scale) < kLogHuge - 4);
      nest.scale = any(nest.is_plain) ? exp(nest.log_scale) : 0;
    }
  }

  // V_p as a product of d - 1 factors.
  [[nodiscard]] Radial flat_radial(const Stream& stream, const Real& sum) const {
    const Real& q = nests_[0].q;
    const auto product = [&] {
      const Real threshold = -log1p(-q);
      Real log_v = 0;
      for (int64_t j = 1; j < job_.dim; ++j) {
        log_v += min(threshold - stream.exponential(job_.dim + j), 0) * (1 / static_cast<Float>(j));
      }
      return log_v;
    };
    return {0, either(q < 1, product, [] { return 0; }), q * log(sum)};
  }

  // V as Beta(N, d - N), for the count N given the direction.
  [[nodiscard]] Radial nested_radial(const Stream& stream) const {
    std::vector<CountLaw> laws(job_.nests(), CountLaw(1, 1));
    std::vector<Real> sums(job_.nests(), 0);
    for (int64_t column = 0; column < job_.dim; ++column) {
      laws[home(column)].back() = 0;
      laws[home(column)].emplace_back(1);
      sums[home(column)] += exponentials_[column];
    }
    Real log_norm = 0;
    for (int64_t at = job_.nests() - 1; at >= 0; --at) {
      laws[at] = thinned(laws[at], nests_[at].alpha.as<double>());
      // To the power of the parent's p, and on the parent's scale.
      log_norm = nests_[at].alpha * log(sums[at]) - nests_[at].log_stable;
      if (const int32_t parent = job_.parents[at]; parent >= 0) {
        const Real sum = exp(log_norm);
        laws[parent] =
            joined(laws[parent], sums[parent].as<double>(), std::move(laws[at]), sum.as<double>());
        sums[parent] += sum;
      }
    }
    const Stream own = stream.split(1);
    const Real level = own.uniform(0);
    Lanes<double> passed = 0;
    Real n = 1;
    for (int64_t k = 1; k < job_.dim; ++k) {
      passed += laws[0][k];
      n += where(passed.as<Float>() < level, 1, 0);
    }
    const Real rest = static_cast<Float>(job_.dim) - n;
    const Real log_odds =
        log_unit_gamma(own.split(1), 1 / max(1, rest)) - log_unit_gamma(own.split(0), 1 / n);
    return {0, -log1p(rest / n * exp(log_odds)), log_norm};
  }

  void write_strip(const Group& group, int64_t begin, int64_t end) const {
    std::array<Real, kStrip> values, logs, by_log_z, by_theta;
    for (int64_t column = begin; column < end; ++column) {
      const Nest& nest = nests_[home(column)];
      const Real& e = exponentials_[column];
      const int64_t at = column - begin;
      if (job_.logs != nullptr || any(~nest.is_plain)) logs[at] = log(e);
      if (job_.values == nullptr && job_.by_log_z == nullptr) continue;
      const auto from_log = [&] { return exp(nest.log_scale + nest.q * logs[at]); };
      const Real z = either(nest.is_plain, [&] { return nest.scale * e; }, from_log);
      const Coordinate coordinate{z, nest.log_scale, e, nest.q};
      const bool flipped = job_.flipped[column];
      const Real value = family_->value(coordinate, flipped);
      values[at] = inside_unit_interval(value) + 0 * nest.p;
      if (job_.by_log_z == nullptr) continue;
      const Slopes slopes = family_->slopes(coordinate, value, flipped);
      by_log_z[at] = flipped ? -slopes.by_log_z : slopes.by_log_z;
      by_theta[at] = flipped ? -slopes.by_theta : slopes.by_theta;
    }
    const auto write = [&](Float* result, const std::array<Real, kStrip>& strip, bool by_column) {
      if (result == nullptr) return;
      if (by_column) {
        for (int64_t column = begin; column < end; ++column) {
          group.write_column(result, strip[column - begin], column, job_.dim);
        }
      } else {
        group.write_rows(result, strip.data(), begin, end);
      }
    };
    write(job_.values, values, false);
    write(job_.logs, logs, job_.by_column);
    write(job_.by_log_z, by_log_z, job_.by_column);
    write(job_.by_theta, by_theta, job_.by_column);
  }
};

}  // namespace lpjax::LPJAX_PRECISION
