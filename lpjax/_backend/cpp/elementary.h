// Elementary functions in the precision that LPJAX_FLOAT names. They are within a few ulp.
#pragma once

#include <array>
#include <cmath>
#include <limits>

#include "lanes.h"

// Both precisions are linked into one library.
#define LPJAX_JOIN(a, b) a##b
#define LPJAX_NAMESPACE_OF(type) LPJAX_JOIN(in_, type)
#define LPJAX_PRECISION LPJAX_NAMESPACE_OF(LPJAX_FLOAT)

namespace lpjax::LPJAX_PRECISION {

using Float = LPJAX_FLOAT;
constexpr bool kIsDouble = sizeof(Float) == 8;
using Bits = std::conditional_t<kIsDouble, uint64_t, uint32_t>;
using Real = Lanes<Float>;
using Mask = Real::Mask;

constexpr Float kEps = std::numeric_limits<Float>::epsilon();
constexpr Float kTiny = std::numeric_limits<Float>::min();
constexpr Float kInfinity = std::numeric_limits<Float>::infinity();
constexpr Float kNan = std::numeric_limits<Float>::quiet_NaN();
constexpr int kDigits = std::numeric_limits<Float>::digits - 1;
constexpr int kBias = std::numeric_limits<Float>::max_exponent - 1;
constexpr double kLogTwo = 0.6931471805599453;
constexpr Float kLogWhole = kDigits * kLogTwo;  // From its exponential on, every float is whole.
constexpr Float kLogHuge = kIsDouble ? 709 : 88;

LPJAX_INLINE Real where(const Mask& mask, const Real& if_set, const Real& otherwise) {
  const auto chosen = mask.view<Bits>();
  return ((chosen & if_set.view<Bits>()) | (~chosen & otherwise.view<Bits>())).view<Float>();
}

// `where` for costly sides. Each is computed only if some lane takes it.
template <class IfSet, class Otherwise>
LPJAX_INLINE Real either(const Mask& mask, IfSet if_set, Otherwise otherwise) {
  Real result = any(~mask) ? Real(otherwise()) : 0;
  if (any(mask)) result = where(mask, if_set(), result);
  return result;
}

LPJAX_INLINE Real abs(const Real& x) { return ((x.view<Bits>() << 1) >> 1).view<Float>(); }

inline Real sqrt(const Real& x) {
  return Real::by_lane([&](int lane) { return std::sqrt(x[lane]); });
}

// For x >= 0.
LPJAX_INLINE Real floor(const Real& x) {
  const Real nearest = where(x < 1 / kEps, (x + 1 / kEps) - 1 / kEps, x);
  return where(nearest > x, nearest - 1, nearest);
}

// The sum of coefficients[k] x^k. Single precision stops after `kSingleTerms`.
template <int kSingleTerms, size_t kAllTerms>
LPJAX_INLINE Real polynomial(const std::array<double, kAllTerms>& coefficients, const Real& x) {
  constexpr int kTerms = kIsDouble ? kAllTerms : kSingleTerms;
  // The odd and the even terms are summed side by side, which halves the wait.
  const Real square = x * x;
  Real leading = static_cast<Float>(coefficients[kTerms - 1]);
  Real trailing = static_cast<Float>(coefficients[kTerms - 2]);
#pragma GCC unroll 8
  for (int k = kTerms - 3; k >= 0; k -= 2) {
    leading = leading * square + static_cast<Float>(coefficients[k]);
    if (k > 0) trailing = trailing * square + static_cast<Float>(coefficients[k - 1]);
  }
  return kTerms % 2 == 0 ? leading * x + trailing : trailing * x + leading;
}

// For a positive normal x, which is split into (1 + f) 2^e with f near 0.
inline Real log(const Real& x) {
  // (2 atanh(s) - 2 s)/s^3 in powers of s^2.
  constexpr std::array kSeries{0.666666666666667,  0.39999999999899505, 0.28571428625975487,
                               0.2222221113479508, 0.18182889125261723, 0.15331721600556042,
                               0.14616449685043406};
  const auto one = Real(1).view<Bits>();
  const auto root = Real(0.7071067811865476).view<Bits>();
  const auto moved = x.view<Bits>() + (one - root);
  const Real f = ((moved & ((Bits{1} << kDigits) - 1)) + root).view<Float>() - 1;
  const Real e =
      ((moved >> kDigits) | Real(1 / kEps).view<Bits>()).view<Float>() - (1 / kEps + kBias);
  const Real s = f / (f + 2);
  return e * kLogTwo + (f - s * (f - s * s * polynomial<4>(kSeries, s * s)));
}

// A number in [0, 1] and 1 less it, each with all its digits.
struct Tails {
  Real lower, upper;
};

LPJAX_INLINE Real side(const Tails& tails, bool upper) { return upper ? tails.upper : tails.lower; }

// (exp(r) - 1 - r)/r^2, for |r| up to log(2)/2.
LPJAX_INLINE Real exp_remainder(const Real& r) {
  constexpr std::array kSeries{0.5000000000000001,     0.16666666666666669,
                               0.04166666666662413,    0.008333333333330062,
                               0.0013888888917213717,  0.00019841269863053618,
                               2.4801521295954376e-05, 2.7557268459997064e-06,
                               2.7620088445409746e-07, 2.510038549551032e-08};
  return polynomial<6>(kSeries, r);
}

// exp(-x) and 1 - exp(-x). The first is 0 where it would underflow, and never overflows.
inline Tails decay(const Real& x) {
  // Its multiples are exact.
  constexpr double kShortLogTwo = kIsDouble ? 0.6931471803691238 : 0.693359375;
  constexpr double kRest = kIsDouble ? 1.9082149292705877e-10 : kLogTwo - kShortLogTwo;
  constexpr Float kRounder = (1.5 / kEps) + kBias;
  const Real held = max(-kLogHuge, min(kLogHuge, x));
  const Real biased = kRounder - held * (1 / kLogTwo);
  const Real n = kRounder - biased;
  const Real r = (n * kShortLogTwo - held) + n * kRest;
  const Real growth = r + r * r * exp_remainder(r);
  const Real scale = (biased.view<Bits>() << kDigits).view<Float>();
  return {scale + scale * growth, (1 - scale) - scale * growth};
}

LPJAX_INLINE Real exp(const Real& x) { return decay(-x).lower; }

// -log u, with the digits that u loses near 1 put back from its complement.
LPJAX_INLINE Real minus_log(const Real& u, const Real& complement) {
  return where(u > 0.5, complement - (1 - u), 0) - log(u);
}

LPJAX_INLINE Real log1p(const Real& y) {
  const Real rounded = max(kTiny, 1 + y);
  return log(rounded) + where(y < 1, y - (rounded - 1), 0);
}

// log(1 - exp(-x)) for x > 0.
inline Real log_gap(const Real& x) {
  const auto [power, gap] = decay(x);
  return -minus_log(gap, power);
}

inline Real softplus(const Real& x) { return max(0, x) + log1p(exp(-abs(x))); }

// sin(pi x) on [0, 1], given 1 - x as well so that both ends keep their digits.
inline Real sinpi(const Real& x, const Real& complement) {
  constexpr auto kSeries = [] {
    constexpr double kPi = 3.141592653589793;
    std::array<double, 11> series{kPi};
    for (int k = 1; k < 11; ++k) series[k] = -series[k - 1] * kPi * kPi / (2 * k * (2 * k + 1));
    return series;
  }();
  const Real near = min(x, complement);
  return near * polynomial<7>(kSeries, near * near);
}

}  // namespace lpjax::LPJAX_PRECISION
