// One number for each of several rows, with arithmetic on all of them at once.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <type_traits>

#define LPJAX_INLINE [[gnu::always_inline]] inline

namespace lpjax {

#ifdef __AVX512F__
constexpr int kRegisterBytes = 64;
#elif defined(__AVX2__)
constexpr int kRegisterBytes = 32;
#else
constexpr int kRegisterBytes = 16;
#endif

// Eight registers of doubles give the processor other work while one waits. Four or sixteen took a
// quarter longer.
constexpr int kLanes = 8 * kRegisterBytes / 8;

template <class T>
struct Lanes {
  // An alias made with `using` would lose the attribute in GCC.
  typedef T Register __attribute__((vector_size(kRegisterBytes)));  // NOLINT(modernize-use-using)
  using Mask = Lanes<std::conditional_t<sizeof(T) == 8, int64_t, int32_t>>;
  static constexpr int kRegisters = kLanes * sizeof(T) / kRegisterBytes;

  Register registers[kRegisters];  // NOLINT(modernize-avoid-c-arrays): for the same reason.

  Lanes() = default;
  LPJAX_INLINE Lanes(T value) : Lanes(of([=](int) { return value - Register{}; })) {}

  template <class Function>
  LPJAX_INLINE static Lanes of(Function register_at) {
    Lanes result;
#pragma GCC unroll 8
    for (int i = 0; i < kRegisters; ++i) {
      result.registers[i] = reinterpret_cast<Register>(register_at(i));
    }
    return result;
  }

  template <class Function>
  LPJAX_INLINE static Lanes by_lane(Function value_at) {
    Lanes result;
    for (int lane = 0; lane < kLanes; ++lane) result[lane] = static_cast<T>(value_at(lane));
    return result;
  }

  T& operator[](int64_t lane) { return reinterpret_cast<T*>(registers)[lane]; }
  T operator[](int64_t lane) const { return reinterpret_cast<const T*>(registers)[lane]; }

  // NOLINTBEGIN(bugprone-macro-parentheses)
#define LPJAX_OPERATOR(Result, op)                                              \
  LPJAX_INLINE friend Result operator op(const Lanes& a, const Lanes& b) {      \
    return Result::of([&](int i) { return a.registers[i] op b.registers[i]; }); \
  }
  // NOLINTEND(bugprone-macro-parentheses)
  LPJAX_OPERATOR(Lanes, +)
  LPJAX_OPERATOR(Lanes, -)
  LPJAX_OPERATOR(Lanes, *)
  LPJAX_OPERATOR(Lanes, /)
  LPJAX_OPERATOR(Lanes, &)
  LPJAX_OPERATOR(Lanes, |)
  LPJAX_OPERATOR(Lanes, ^)
  LPJAX_OPERATOR(Mask, <)
  LPJAX_OPERATOR(Mask, <=)
  LPJAX_OPERATOR(Mask, >)
  LPJAX_OPERATOR(Mask, >=)
  LPJAX_OPERATOR(Mask, ==)
#undef LPJAX_OPERATOR

  LPJAX_INLINE Lanes operator-() const {
    return of([&](int i) { return -registers[i]; });
  }
  LPJAX_INLINE Lanes operator~() const {
    return of([&](int i) { return ~registers[i]; });
  }
  LPJAX_INLINE Lanes operator<<(int n) const {
    return of([&](int i) { return registers[i] << n; });
  }
  LPJAX_INLINE Lanes operator>>(int n) const {
    return of([&](int i) { return registers[i] >> n; });
  }
  LPJAX_INLINE Lanes& operator+=(const Lanes& other) { return *this = *this + other; }

  // Both give `b` if either is NaN.
  LPJAX_INLINE friend Lanes min(const Lanes& a, const Lanes& b) {
    return of(
        [&](int i) { return a.registers[i] < b.registers[i] ? a.registers[i] : b.registers[i]; });
  }
  LPJAX_INLINE friend Lanes max(const Lanes& a, const Lanes& b) {
    return of(
        [&](int i) { return a.registers[i] > b.registers[i] ? a.registers[i] : b.registers[i]; });
  }

  // The same bits as another type.
  template <class To>
  [[nodiscard]] LPJAX_INLINE Lanes<To> view() const {
    static_assert(sizeof(To) == sizeof(T));
    return Lanes<To>::of([&](int i) { return registers[i]; });
  }

  // The same numbers as another type.
  template <class To>
  [[nodiscard]] LPJAX_INLINE Lanes<To> as() const {
    return Lanes<To>::by_lane([&](int lane) { return (*this)[lane]; });
  }
};

template <class T>
LPJAX_INLINE bool any(const Lanes<T>& mask) {
  auto joined = mask.registers[0];
  for (int i = 1; i < Lanes<T>::kRegisters; ++i) joined |= mask.registers[i];
  std::array<uint64_t, kRegisterBytes / 8> words{};
  std::memcpy(words.data(), &joined, sizeof joined);
  uint64_t bits = 0;
  for (const uint64_t word : words) bits |= word;
  return bits != 0;
}

}  // namespace lpjax
