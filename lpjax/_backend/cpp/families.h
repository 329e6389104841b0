// What a draw needs of each built-in generator. The files in generators/ explain the formulas.
#pragma once

#include <memory>
#include <stdexcept>
#include <string_view>

#include "random.h"

namespace lpjax::LPJAX_PRECISION {

// Below this, or above its inverse, a formula should take log z in place of z.
constexpr Float kFar = kTiny / (kEps * kEps);

// A coordinate z = scale E^q.
struct Coordinate {
  const Real &z, &log_scale, &exponential, &q;

  [[nodiscard]] Real log_z() const { return log_scale + q * log(exponential); }
};

// The partial derivatives of φ(z).
struct Slopes {
  Real by_log_z, by_theta = 0;
};

struct Family {
  Mask has_frailty = -1;
  Mask prefers_frailty = -1;  // For a flat norm.

  virtual ~Family() = default;
  [[nodiscard]] virtual Real log_frailty(const Stream& /*stream*/) const { return 0; }
  [[nodiscard]] virtual Real log_radius(const Stream& /*stream*/) const { return 0; }
  // φ(z), or 1 - φ(z) with all its digits.
  [[nodiscard]] virtual Real value(const Coordinate& at, bool flipped) const = 0;
  [[nodiscard]] virtual Slopes slopes(const Coordinate& at, const Real& value,
                                      bool flipped) const = 0;
};

// log(1 - exp(-z)), also where z underflows.
inline Real log_gap(const Coordinate& at) {
  return either(at.z < kFar, [&] { return at.log_z(); }, [&] { return log_gap(at.z); });
}

struct Exponential : Family {
  [[nodiscard]] Real value(const Coordinate& at, bool flipped) const override {
    return side(decay(at.z), flipped);
  }

  [[nodiscard]] Slopes slopes(const Coordinate& at, const Real& value,
                              bool flipped) const override {
    return {-at.z * (flipped ? 1 - value : value)};
  }
};

struct Extremal : Family {
  int64_t dim;

  explicit Extremal(int64_t dim) : dim(dim) { has_frailty = prefers_frailty = 0; }

  [[nodiscard]] Real value(const Coordinate& at, bool flipped) const override {
    const Real room = -at.log_z();
    return side(decay(where(room > 0, log_gap(room) * static_cast<Float>(1 - dim), kInfinity)),
                flipped);
  }

  [[nodiscard]] Slopes slopes(const Coordinate& at, const Real& /*value*/,
                              bool /*flipped*/) const override {
    const Real room = -at.log_z();
    const auto power = static_cast<Float>(dim - 1);
    return {where(room > 0, -power * at.z * exp((power - 1) * log_gap(room)), 0)};
  }
};

struct Clayton : Family {
  Real theta, inverse;
  int64_t dim;

  Clayton(const Real& theta, int64_t dim) : theta(theta), inverse(1 / theta), dim(dim) {
    has_frailty = ~(theta < 0);
    prefers_frailty = dim > 12 ? has_frailty : 0;
  }

  [[nodiscard]] Real log_frailty(const Stream& stream) const override {
    return log_unit_gamma(stream, abs(theta));
  }

  [[nodiscard]] Real log_radius(const Stream& stream) const override {
    // The last rate is 0 at the float nearest to the bound on theta, and accurate above it.
    const auto last = static_cast<Float>(dim - 1);
    const Float bound = -1 / last;
    const Real slack =
        where(theta <= bound, 0, last * (theta - bound) + std::fma(last, bound, Float{1}));
    const Real size = max(kEps * kEps, abs(theta));
    Real total = stream.exponential(dim - 1) * (size / slack);
    for (int64_t k = 0; k < dim - 1; ++k) {
      total += stream.exponential(k) * (size / (1 + static_cast<Float>(k) * theta));
    }
    return where(theta > 0, total, 0) + log(decay(total).upper) - log(size);
  }

  // -log φ(z).
  [[nodiscard]] Real depth(const Coordinate& at) const {
    const Real y = theta * at.z;
    return either(
        (theta > 0) & (max(y, at.z) > 1 / kFar),
        [&] { return (log(theta) + at.log_z()) * inverse; },
        [&] { return where(abs(y) < kEps, at.z, log1p(max((kEps / 2) - 1, y)) * inverse); });
  }

  [[nodiscard]] Real value(const Coordinate& at, bool flipped) const override {
    return side(decay(depth(at)), flipped);
  }

  [[nodiscard]] Slopes slopes(const Coordinate& at, const Real& value,
                              bool flipped) const override {
    // (log(1 + y) - y/(1 + y))/y^2, which cancels for small y.
    constexpr std::array kSeries{1. / 2,  -2. / 3, 3. / 4,  -4. / 5, 5. / 6,
                                 -6. / 7, 7. / 8,  -8. / 9, 9. / 10, -10. / 11};
    const Real y = max((kEps / 2) - 1, theta * at.z);
    const Real odds = where(y > 1 / kEps, inverse, at.z / (1 + y));
    const Real phi = flipped ? 1 - value : value;
    const Mask near = abs(y) < (kIsDouble ? 1. / 32 : 1. / 16);
    return {-phi * odds, where(near, phi * at.z * at.z * polynomial<6>(kSeries, y),
                               phi * (depth(at) - odds) * inverse)};
  }
};

// With s = 1 - exp(-|theta|), φ and 1 - φ are -log(1 - s w) and log(1 + (exp|theta| - 1) w) over
// |theta|, for w = exp(-z) or 1 less that. A negative theta swaps the two formulas.
struct Frank : Family {
  Real theta, size, inverse, log_growth;
  Tails decayed;

  explicit Frank(const Real& theta)
      : theta(theta),
        size(max(kEps * kEps, abs(theta))),
        inverse(1 / size),
        log_growth(size + log_gap(size)),
        decayed(decay(size)) {
    has_frailty = prefers_frailty = ~(theta < 0);
  }

  [[nodiscard]] Real log_frailty(const Stream& stream) const override {
    const Real share = max(kTiny, theta * stream.uniform(0));
    const Real log_rate = where(share > kLogWhole + 4, -share, log(-log_gap(share)));
    return log_geometric(stream.exponential(1), log_rate);
  }

  [[nodiscard]] Real log_radius(const Stream& stream) const override {
    const Real depth = -log1p(-stream.uniform(1) * decay(size * stream.uniform(0)).upper);
    const Real rest = max(size * (kEps / 2), size - depth);
    const Real complement = decay(rest).upper / decayed.upper;
    return log(where(complement < 0.5, -log1p(-complement),
                     rest - log(decay(depth).upper / decayed.upper)));
  }

  [[nodiscard]] Real value(const Coordinate& at, bool flipped) const override {
    // The log of w, if `of_gap` says that w is 1 - exp(-z), and else that of exp(-z).
    const auto log_of = [&](bool of_gap) { return of_gap ? log_gap(at) : -at.z; };
    const auto falling = [&] {
      const Tails w = decay(at.z);
      const Real left = side(w, !flipped) + decayed.lower * side(w, flipped);
      return either(
          left < kFar, [&] { return size - softplus(log_of(!flipped) + size); },
          [&] { return minus_log(left, decayed.upper * side(w, flipped)); });
    };
    const auto rising = [&] { return softplus(log_growth + log_of(flipped)); };
    return either(flipped ? has_frailty : ~has_frailty, rising, falling) * inverse;
  }

  [[nodiscard]] Slopes slopes(const Coordinate& at, const Real& value,
                              bool flipped) const override {
    // 1 - φ moves with -theta as φ does with theta, so the value itself can serve either way.
    const Real t = flipped ? -theta : theta;
    const Real gap = decay(size * value).upper;
    const Real share = where(t > 0, exp(size * (value - 1)), 1) * gap / decayed.upper;
    const Real whole = exp_remainder(t);
    const Real near = value * (value * exp_remainder(t * value) - whole) / (1 + t * whole);
    const Real depth = size * (flipped ? 1 - value : value);
    const Real rate = (flipped ? decay(depth).upper : gap) * inverse;
    return {-rate * exp(at.log_z() + where(has_frailty, depth, 0)),
            where(size < 0.34, near, (share - value) / t)};
  }
};

struct Joe : Family {
  Real theta, alpha, log_gamma;  // The last is log Γ(1 - alpha).

  explicit Joe(const Real& theta)
      : theta(theta),
        alpha(1 / theta),
        log_gamma(where(theta > 1, log_gamma_ratio(2) - log((theta - 1) * alpha), kLogHuge)) {}

  // log Γ(z - alpha)/Γ(z) for z >= 2, by Stirling's series nine steps further out.
  [[nodiscard]] Real log_gamma_ratio(const Real& z) const {
    constexpr std::array kStirling{1. / 12,   -1. / 360,      1. / 1260, -1. / 1680,
                                   1. / 1188, -691. / 360360, 1. / 156};
    const auto remainder = [&](const Real& x) { return x * polynomial<3>(kStirling, x * x); };
    const Real far = z + 9;
    const Real step = 1 / far;
    Real above = 1;
    Real below = 1;
    for (int i = 0; i < 9; ++i) {
      above = above * ((z + static_cast<Float>(i)) * step);
      below = below * ((z + static_cast<Float>(i) - alpha) * step);
    }
    const Real main = (far - alpha - 0.5) * log1p(-alpha * step) + alpha * (1 - log(far));
    return log(above / below) + main + (remainder(1 / (far - alpha)) - remainder(step));
  }

  [[nodiscard]] Real log_frailty(const Stream& stream) const override {
    const Real level = stream.exponential(0) - log_gamma;
    const Real log_guess = theta * level;
    const Real k = max(1, floor(exp(min(kLogWhole, log_guess))));
    return where(log_guess < kLogWhole, log(where(log_gamma_ratio(k + 1) < -level, k, k + 1)),
                 log_guess);
  }

  [[nodiscard]] Real value(const Coordinate& at, bool flipped) const override {
    return side(decay(-alpha * log_gap(at)), !flipped);
  }

  [[nodiscard]] Slopes slopes(const Coordinate& at, const Real& value,
                              bool flipped) const override {
    const auto [power, gap] = decay(at.z);
    const Real logs = log_gap(at);
    const Real rest = alpha * (flipped ? value : exp(alpha * logs));
    return {-rest * where(at.z < kEps, 1, at.z * power / gap), rest * alpha * logs};
  }
};

struct Amh : Family {
  Real theta, log_rate;

  explicit Amh(const Real& theta) : theta(theta), log_rate(log(-log(max(kTiny, theta)))) {
    has_frailty = prefers_frailty = ~(theta < 0);
  }

  [[nodiscard]] Real log_frailty(const Stream& stream) const override {
    return log_geometric(stream.exponential(0), log_rate);
  }

  [[nodiscard]] Real log_radius(const Stream& stream) const override {
    const Real u = stream.uniform(0);
    const Real level =
        stream.uniform(1) * u * (1 - theta + theta * u) / ((1 - theta) * (1 - theta));
    const Real root = sqrt(max(0, 1 + 4 * theta * level));
    return log(max(kEps, log((1 + 2 * theta * level + root) / (2 * level))));
  }

  [[nodiscard]] Real value(const Coordinate& at, bool flipped) const override {
    const auto [power, gap] = decay(at.z);
    return (flipped ? gap : (1 - theta) * power) / ((1 - theta) + theta * gap);
  }

  [[nodiscard]] Slopes slopes(const Coordinate& at, const Real& /*value*/,
                              bool /*flipped*/) const override {
    const auto [power, gap] = decay(at.z);
    const Real rest = (1 - theta) + theta * gap;
    const Real common = -power / (rest * rest);
    return {common * at.z * (1 - theta), common * gap};
  }
};

inline std::unique_ptr<Family> family_named(std::string_view name, const Real& theta, int64_t dim) {
  if (name == "Exponential") return std::make_unique<Exponential>();
  if (name == "Extremal") return std::make_unique<Extremal>(dim);
  if (name == "Clayton") return std::make_unique<Clayton>(theta, dim);
  if (name == "Frank") return std::make_unique<Frank>(theta);
  if (name == "Joe") return std::make_unique<Joe>(theta);
  if (name == "AMH") return std::make_unique<Amh>(theta);
  throw std::invalid_argument("the kernel does not know this family: install lpjax again");
}

}  // namespace lpjax::LPJAX_PRECISION
