// The kernel's face to XLA and to Python. It is compiled for the oldest processors.
#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <exception>
#include <memory>
#include <mutex>
#include <string>
#include <string_view>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "job.h"
#include "xla/ffi/api/ffi.h"

namespace lpjax {
namespace {

namespace ffi = xla::ffi;
using Indices = ffi::Span<const int32_t>;
using Result = ffi::Result<ffi::AnyBuffer>;

// The first write to each small page would cost more than drawing its values.
void ask_for_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr size_t kHugePage = size_t{1} << 21;
  if (bytes >= 2 * kHugePage && std::align(kHugePage, kHugePage, data, bytes) != nullptr) {
    madvise(data, bytes - (bytes % kHugePage), MADV_HUGEPAGE);
  }
#endif
}

// Chunks of rows, which threads take in turn.
struct Chunks {
  int64_t rows = 0, size = 0;
  std::atomic<int64_t> taken{0};
  std::mutex mutex;
  std::condition_variable all_done;
  int64_t done = 0;
  std::string failure;

  // A thread that starts after the call has returned finds no chunk, and never reads the job.
  template <class T>
  void work_on(const Job<T>* job) {
    for (int64_t begin = taken.fetch_add(size); begin < rows; begin = taken.fetch_add(size)) {
      const int64_t end = std::min(begin + size, rows);
      try {
        draw(*job, begin, end);
      } catch (const std::exception& error) {
        const std::scoped_lock lock(mutex);
        failure = error.what();
      }
      const std::scoped_lock lock(mutex);
      done += end - begin;
      if (done == rows) all_done.notify_one();
    }
  }
};

// The caller works too, and waits only for chunks that have begun. So a busy pool cannot block it.
template <class T>
ffi::Error draw_on_threads(ffi::ThreadPool& pool, const Job<T>& job) {
  const int64_t threads = std::max<int64_t>(pool.num_threads(), 1);
  const auto chunks = std::make_shared<Chunks>();
  chunks->rows = job.members * job.rows;
  // Fewer values are not worth waking a thread. A full chunk has huge pages to itself, and keeps
  // the lanes busy.
  const int64_t least = std::max<int64_t>((1 << 14) / job.dim, 64);
  const int64_t most = std::max<int64_t>((1 << 19) / job.dim, 1024);
  const int64_t turns = 1 + (chunks->rows / (most * threads));
  chunks->size = std::max(least, 1 + (chunks->rows / (turns * threads)));
  for (int64_t thread = 1; thread < threads && thread * chunks->size < chunks->rows; ++thread) {
    pool.Schedule([chunks, job = &job] { chunks->work_on(job); });
  }
  chunks->work_on(&job);
  std::unique_lock lock(chunks->mutex);
  chunks->all_done.wait(lock, [&] { return chunks->done == chunks->rows; });
  return chunks->failure.empty() ? ffi::Error::Success() : ffi::Error::Internal(chunks->failure);
}

template <class T>
T* if_wanted(Result& result) {
  if (result->element_count() == 0) return nullptr;
  ask_for_huge_pages(result->untyped_data(), result->size_bytes());
  return result->typed_data<T>();
}

// `vmap` adds the same leading axes to every array. They number the members.
ffi::Error handle(ffi::ThreadPool pool, ffi::Buffer<ffi::U32> sources, ffi::AnyBuffer thetas,
                  ffi::AnyBuffer powers, Result values, Result logs, Result winners,
                  Result by_log_z, Result by_theta, Result of_rows, std::string_view family,
                  int64_t dim, int64_t rows, int64_t stride, int64_t max_points, Indices parents,
                  Indices homes, Indices flips, bool by_column) {
  const auto in_precision = [&](auto zero) {
    using T = decltype(zero);
    Job<T> job{family,
               dim,
               static_cast<int64_t>(thetas.element_count()),
               rows,
               stride,
               max_points,
               sources.typed_data(),
               thetas.typed_data<T>(),
               powers.typed_data<T>(),
               {parents.begin(), parents.end()},
               {homes.begin(), homes.end()},
               std::vector<bool>(dim),
               if_wanted<T>(values),
               if_wanted<T>(logs),
               if_wanted<T>(winners),
               if_wanted<T>(by_log_z),
               if_wanted<T>(by_theta),
               if_wanted<T>(of_rows),
               by_column};
    for (const int32_t column : flips) job.flipped[column] = true;
    return draw_on_threads(pool, job);
  };
  return powers.element_type() == ffi::F64 ? in_precision(0.0) : in_precision(0.0F);
}

}  // namespace
}  // namespace lpjax

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(lpjax_draw, lpjax::handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Arg<xla::ffi::Buffer<xla::ffi::U32>>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Attr<std::string_view>("family")
                                  .Attr<int64_t>("dim")
                                  .Attr<int64_t>("rows")
                                  .Attr<int64_t>("stride")
                                  .Attr<int64_t>("max_points")
                                  .Attr<lpjax::Indices>("parents")
                                  .Attr<lpjax::Indices>("homes")
                                  .Attr<lpjax::Indices>("flips")
                                  .Attr<bool>("by_column"));

// How many of baseline, AVX2 and AVX-512 this processor and its system can run.
extern "C" int lpjax_instruction_sets() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 1;
  const bool has_wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
  return has_wide ? 3 : 2;
#else
  return 1;
#endif
}

#pragma GCC visibility pop
