// The streams and variates of _numerics/random.py, counter for counter.
#pragma once

#include "elementary.h"

namespace lpjax::LPJAX_PRECISION {

using Words = Lanes<uint64_t>;

// SplitMix64, with a stream in each lane.
struct Stream {
  static constexpr uint64_t kGolden = 0x9E3779B97F4A7C15;

  Words state;

  LPJAX_INLINE static Words mix(Words word) {
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9;
    word = (word ^ (word >> 27)) * 0x94D049BB133111EB;
    return word ^ (word >> 31);
  }

  // A count is one integer, or one for each lane.
  template <class Count>
  [[nodiscard]] LPJAX_INLINE Stream skip(const Count& count) const {
    return {state + count * kGolden};
  }

  template <class Count>
  [[nodiscard]] LPJAX_INLINE Stream split(const Count& index) const {
    return {mix(skip(index).state ^ (uint64_t{1} << 63))};
  }

  // A uniform u and 1 - u, from the top 31 or 63 bits of a draw.
  [[nodiscard]] LPJAX_INLINE Tails both_tails(uint64_t counter) const {
    const Words word = mix(skip(counter).state);
    if constexpr (kIsDouble) {
      // The bits become floats by halves, since AVX2 cannot convert 64-bit integers.
      const auto over = [](const Words& digits, double power) {
        return (digits | Lanes<double>(power).view<uint64_t>()).view<double>();
      };
      const auto upper = over(word >> 33, 0x1p21);
      const auto lower = over((word >> 1) & 0xFFFFFFFF, 0x1p-11) - (0x1p-11 - 0x1p-64);
      return {((upper - 0x1p21) + lower).as<Float>(), (((0x1p21 + 1) - upper) - lower).as<Float>()};
    } else {
      const auto bits = (word >> 33).as<int32_t>();
      return {(bits.as<Float>() + 0.5) * 0x1p-31, ((bits ^ INT32_MAX).as<Float>() + 0.5) * 0x1p-31};
    }
  }

  [[nodiscard]] Real uniform(uint64_t counter) const {
    return min(both_tails(counter).lower, 1 - (kEps / 2));
  }

  [[nodiscard]] Real exponential(uint64_t counter) const {
    const auto [u, complement] = both_tails(counter);
    return minus_log(u, complement);
  }
};

// The log of a gamma variate with mean 1 and this variance, by Marsaglia and Tsang's method.
inline Real log_unit_gamma(const Stream& stream, const Real& variance) {
  // (log(1 + t) - t + t^2/2 - t^3/3)/t^4, which cancels for small t.
  constexpr std::array kSeries{-1. / 4, 1. / 5,   -1. / 6, 1. / 7,  -1. / 8,
                               1. / 9,  -1. / 10, 1. / 11, -1. / 12};
  const Real spread = 1 / sqrt(9 / variance + 6);
  Real log_root = 0;
  Mask pending = -1;
  for (uint64_t attempt = 0; any(pending); ++attempt) {
    const Stream draws = stream.skip((3 * attempt) + 1);
    const Real angle = draws.uniform(0) - 0.5;
    const Real size = sqrt(2 * draws.exponential(1)) * sinpi(abs(angle), 1 - abs(angle));
    const Real t = spread * where(angle < 0, -size, size);
    const Real log_proposal = log1p(t);
    const Real remainder =
        where(abs(t) < (kIsDouble ? 1. / 32 : 1. / 8), polynomial<6>(kSeries, t) * t * t,
              (log_proposal - t) / (t * t) + (0.5 - t * (1. / 3)));
    log_root = where(pending, log_proposal, log_root);
    pending = pending & ((t <= -1) | (size * size * remainder < -3 * draws.exponential(2)));
  }
  return log1p(variance * (2. / 3)) + 3 * log_root - variance * stream.exponential(0);
}

// q log S for S with the Laplace transform exp(-s^q), by Kanter's formula.
inline Real log_stable_power(const Stream& stream, const Real& q) {
  const auto [u, v] = stream.both_tails(0);
  const Real rest = 1 - q;
  const Real whole = sinpi(u, v);
  const Real first = sinpi(q * u, rest + q * v) / whole;
  const Real second = sinpi(rest * u, q + rest * v) / (whole * stream.exponential(1));
  return q * log(max(kTiny, first)) + rest * log(max(kTiny, second));
}

// log M for P(M > k) = exp(-rate k), also where M passes the largest float.
inline Real log_geometric(const Real& exponential, const Real& log_rate) {
  const Real log_ratio = log(exponential) - log_rate;
  return where(log_ratio < kLogWhole, log(1 + floor(exp(log_ratio))), log_ratio);
}

}  // namespace lpjax::LPJAX_PRECISION
