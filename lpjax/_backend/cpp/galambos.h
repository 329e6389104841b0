// The Galambos copula, by the two routes and the counters of sampling/_largest_first.py.
//
// Rows need very different numbers of points, so a lane takes the next row as soon as it is free.
#pragma once

#include <vector>

#include "group.h"

namespace lpjax::LPJAX_PRECISION {

// A flat top from `left` to `right` with exponential tails, above the intensity of a point's
// largest exponential. In two dimensions only q, the mass and the cap count.
struct Envelope {
  Real q, log_mass, cap;
  Real log_top = 0, left = 0, right = 0, left_scale = 0, right_scale = 0;

  Envelope(const Real& p, int64_t dim, int64_t max_points)
      : q(min(100, 1 / p)), log_mass(log1p(q)) {
    if (dim > 2) fit(static_cast<Float>(dim));
    const Real mean = exp(log_mass) * (std::log(static_cast<Float>(dim)) + 45);
    const Real usual = floor(min(0x1p24, mean + 10 * sqrt(mean) + 50));
    cap = where(p > 0, max_points > 0 ? static_cast<Float>(max_points) : usual, 0);
  }

  void fit(Float dim) {
    const auto derivatives = [&](const Real& m) {
      const auto [power, gap] = decay(m);
      const Real odds = power / gap;
      return std::array{q / m - 1 + (dim - 1) * odds, -q / (m * m) - (dim - 1) * odds * (1 + odds)};
    };
    const auto height = [&](const Real& m) { return q * log(m) - m + (dim - 1) * log_gap(m); };
    Real mode = max(q, std::log(dim));
    for (int step = 0; step < 10; ++step) {
      const auto [first, second] = derivatives(mode);
      mode = mode - first / second;
    }
    const Real spread = 1 / sqrt(-derivatives(mode)[1]);
    const Real before = mode * exp(-1.3 * spread / mode);
    const Real after = mode + 1.6 * spread;
    log_top = height(mode);
    left_scale = 1 / derivatives(before)[0];
    right_scale = -1 / derivatives(after)[0];
    left = before + (log_top - height(before)) * left_scale;
    right = after - (log_top - height(after)) * right_scale;
    // `lgamma` writes to a global variable, which threads would share.
    const Real log_gamma =
        Real::by_lane([&](int lane) { return std::log(std::tgamma(1.0 + q[lane])); });
    log_mass = log(width() * dim) + log_top - log_gamma;
  }

  [[nodiscard]] Real width() const { return left_scale + (right - left) + right_scale; }

  void take(int64_t lane, const Envelope& other, int64_t its_lane) {
    for (const auto field :
         {&Envelope::q, &Envelope::log_mass, &Envelope::cap, &Envelope::log_top, &Envelope::left,
          &Envelope::right, &Envelope::left_scale, &Envelope::right_scale}) {
      (this->*field)[lane] = (other.*field)[its_lane];
    }
  }
};

class Galambos {
 public:
  Galambos(const Job<Float>& job, int64_t begin, int64_t end)
      : job_(job),
        begin_(begin),
        end_(end),
        next_(begin),
        values_(job.dim, 0),
        winners_(job.winners != nullptr ? job.dim : 0, 0),
        maxima_(job.logs != nullptr ? job.logs : job.values),
        finished_(end - begin),
        now_(Group(job, begin, end).power(0), job.dim, job.max_points) {
    const bool one_member = begin / job.rows == (end - 1) / job.rows;
    for (int64_t first = begin; first < end; first += kLanes) {
      const Group group(job, first, end);
      streams_.push_back(group.streams());
      if (!one_member) envelopes_.emplace_back(group.power(0), job.dim, job.max_points);
    }
  }

  void draw() {
    int busy = 0;
    for (int lane = 0; lane < kLanes; ++lane) busy += start_row(lane) ? 1 : 0;
    while (busy > 0) {
      const Real bound = job_.dim == 2 ? add_bivariate_point() : add_point();
      points_ += 1;
      count_ += 1;
      const Mask exact = bound <= floor_;
      const Mask ends = is_busy_ & ~((bound > floor_) & (count_ < now_.cap));
      std::array<int, kLanes>
          ended{};  // Listed without a branch, which would often be mispredicted.
      int total = 0;
      for (int lane = 0; lane < kLanes; ++lane) {
        ended[total] = lane;
        total += ends[lane] != 0 ? 1 : 0;
      }
      for (int at = 0; at < total; ++at) {
        keep_row(ended[at], exact[ended[at]] != 0);
        busy -= start_row(ended[at]) ? 0 : 1;
      }
    }
    finish();
  }

 private:
  // log Y is shift + q log(maximum), but in two dimensions the maximum itself.
  struct Finished {
    Float shift, q, zero_or_nan;
  };

  const Job<Float>& job_;
  int64_t begin_, end_, next_;
  std::vector<Real> values_, winners_;
  Float* maxima_;  // A result holds them until all rows are done.
  std::vector<Finished> finished_;
  std::vector<Stream> streams_;
  std::vector<Envelope> envelopes_;

  // The state of each lane's row.
  Envelope now_;
  Lanes<int64_t> row_ = 0;
  Mask is_busy_ = 0;
  Stream stream_{0};
  Words points_ = 0;
  Real count_ = 0, floor_ = 0, arrival_ = 0, origin_ = 0, level_ = 0;

  bool start_row(int lane) {
    is_busy_[lane] = next_ < end_ ? -1 : 0;
    if (next_ == end_) return false;
    const int64_t group = (next_ - begin_) / kLanes;
    const int64_t place = (next_ - begin_) % kLanes;
    row_[lane] = next_++;
    stream_.state[lane] = streams_[group].state[place];
    points_[lane] = 0;
    count_[lane] = 0;
    if (!envelopes_.empty()) now_.take(lane, envelopes_[group], place);
    return true;
  }

  // Raises the column to `offered`, and returns its value. A row's first point always wins.
  LPJAX_INLINE Real offer(int64_t column, const Real& offered, const Real& part,
                          const Mask& is_new) {
    const Mask wins = is_new | (offered > values_[column]);
    if (!winners_.empty()) winners_[column] = where(wins, part, winners_[column]);
    return values_[column] = where(wins, offered, values_[column]);
  }

  // Each of these two returns a bound on the coordinates of all later points.

  Real add_bivariate_point() {
    const Mask is_new = count_ == 0;
    const Stream draws = stream_.skip(points_ << 1);
    arrival_ = where(is_new, 0, arrival_) + draws.exponential(0);
    const Real log_radius = now_.log_mass - log(arrival_);
    const auto [w, complement] = draws.both_tails(1);
    const std::array logs{log(w), log(complement)};
    floor_ = min(offer(0, log_radius + now_.q * logs[0], logs[0], is_new),
                 offer(1, log_radius + now_.q * logs[1], logs[1], is_new));
    return now_.log_mass - log(arrival_ + draws.exponential(2));
  }

  Real add_point() {
    const Mask is_new = count_ == 0;
    const int64_t dim = job_.dim;
    const auto others = static_cast<Float>(dim - 1);
    arrival_ = where(is_new, stream_.exponential(0), arrival_);
    origin_ = where(is_new, log(arrival_), origin_);
    const Stream point = stream_.split(points_);

    const auto [u, complement] = point.both_tails(dim);
    const Real before = u * now_.width() / now_.left_scale;
    const Real drop = log(min(min(before, complement * now_.width() / now_.right_scale), 1));
    const Real tail =
        where(before < 1, now_.left + drop * now_.left_scale, now_.right - drop * now_.right_scale);
    const Real proposal = where(drop < 0, tail, now_.left + (before - 1) * now_.left_scale);
    const Real m = max(kTiny, proposal);
    const auto [beyond, within] = decay(m);
    const Real log_intensity = now_.q * log(m) - m - others * minus_log(within, beyond);
    const Mask kept =
        (proposal > 0) & (point.exponential(dim + 1) >= now_.log_top + drop - log_intensity);
    const Real largest = min(others, floor(point.uniform(dim + 2) * (others + 1)));
    const Real scale = where(kept, where(is_new, 1, level_) / m, 0);

    Real least = kInfinity;
    for (int64_t column = 0; column < dim; ++column) {
      const auto [v, rest] = point.both_tails(column);
      const Real below = min(m, minus_log(rest + v * beyond, v * within));
      const Real e = where(largest == static_cast<Float>(column), m, below);
      least = min(least, offer(column, scale * e, e, is_new));
    }
    floor_ = least;

    arrival_ += stream_.skip(points_).exponential(1);
    const Real log_arrival = log(arrival_);
    origin_ = where(floor_ > 0, origin_, log_arrival);
    return level_ = exp((origin_ - log_arrival) * min(1e30, 1 / now_.q));
  }

  void keep_row(int lane, bool is_exact) {
    const int64_t start = row_[lane] * job_.dim;
    const bool is_valid = now_.cap[lane] > 0;
    for (int64_t column = 0; column < job_.dim; ++column)
      maxima_[start + column] = values_[column][lane];
    for (size_t column = 0; column < winners_.size(); ++column)
      job_.winners[start + column] = winners_[column][lane];
    job_.of_rows[row_[lane]] = is_exact && is_valid ? count_[lane] : -count_[lane];
    finished_[row_[lane] - begin_] = {now_.log_mass[lane] - origin_[lane], now_.q[lane],
                                      is_exact && is_valid ? 0 : kNan};
  }

  // From the maxima to log Y and to the copula's values.
  void finish() {
    for (int64_t first = begin_; first < end_; first += kLanes) {
      const Group group(job_, first, end_);
      const auto row = [&](int lane) { return first + std::min<int64_t>(lane, group.count - 1); };
      const auto of_rows = [&](Float Finished::* field) {
        return Real::by_lane([&](int lane) { return finished_[row(lane) - begin_].*field; });
      };
      const Real shift = of_rows(&Finished::shift);
      const Real q = of_rows(&Finished::q);
      const Real zero_or_nan = of_rows(&Finished::zero_or_nan);
      for (int64_t column = 0; column < job_.dim; ++column) {
        const Real top =
            Real::by_lane([&](int lane) { return maxima_[(row(lane) * job_.dim) + column]; });
        values_[column] = job_.dim == 2 ? top : where(top == 0, -kInfinity, shift + q * log(top));
      }
      if (job_.logs != nullptr) group.write_rows(job_.logs, values_.data(), 0, job_.dim);
      if (job_.values == nullptr) continue;
      for (int64_t column = 0; column < job_.dim; ++column) {
        const Tails u = decay(exp(-values_[column]));
        values_[column] = inside_unit_interval(side(u, job_.flipped[column])) + zero_or_nan;
      }
      group.write_rows(job_.values, values_.data(), 0, job_.dim);
    }
  }
};

}  // namespace lpjax::LPJAX_PRECISION
