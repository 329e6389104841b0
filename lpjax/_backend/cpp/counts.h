// The law of a nest's count given the direction, for a tree without a frailty.
//
// norms/_polynomials.py finds the same law. Here every step keeps probabilities, so that doubles
// hold all that matters for up to 500 columns.
#pragma once

#include <cstdint>
#include <vector>

#include "lanes.h"

namespace lpjax {

// The probability of each count, from 0 on.
using CountLaw = std::vector<Lanes<double>>;

// That of the sum of two counts, given their gamma variates: the shares have a beta law.
inline CountLaw joined(const CountLaw& first, const Lanes<double>& first_sum, CountLaw second,
                       const Lanes<double>& second_sum) {
  if (first.size() == 1) return second;
  const Lanes<double> inverse = 1 / (first_sum + second_sum);
  Lanes<double> power = 1;
  for (size_t n = 1; n < second.size(); ++n) {
    second[n] = second[n] * power;
    power = power * (second_sum * inverse);
  }
  CountLaw law(first.size() + second.size() - 1, 0);
  power = 1;
  for (size_t m = 1; m < first.size(); ++m) {
    const Lanes<double> weight = first[m] * power;
    auto inverse_beta = static_cast<double>(m);
    for (size_t n = 1; n < second.size(); ++n) {
      law[m + n] += (weight * inverse_beta) * second[n];
      inverse_beta *= static_cast<double>(m + n) / static_cast<double>(n);
    }
    power = power * (first_sum * inverse);
  }
  Lanes<double> total = 0;
  for (const auto& weight : law) total += weight;
  const Lanes<double> scale = 1 / total;
  for (auto& weight : law) weight = weight * scale;
  return law;
}

// That of Algorithm 1's count, which takes as many steps as the count of `steps`.
inline CountLaw thinned(const CountLaw& steps, const Lanes<double>& alpha) {
  CountLaw law(steps.size(), 0);
  CountLaw now(steps.size() + 1, 0);
  now[1] = 1;
  for (size_t m = 1; m < steps.size(); ++m) {
    const Lanes<double> chance = alpha * (1 / static_cast<double>(m));
    for (size_t k = m; k > 0; --k) {
      law[k] += steps[m] * now[k];
      const Lanes<double> rising = now[k] * (chance * static_cast<double>(k));
      now[k + 1] += rising;
      now[k] = now[k] - rising;
    }
  }
  return law;
}

}  // namespace lpjax
