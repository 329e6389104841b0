// It is compiled once for each precision and each instruction set.
#include "galambos.h"
#include "job.h"
#include "outer_power.h"

void lpjax::draw(const Job<LPJAX_FLOAT>& job, int64_t begin, int64_t end) {
  if (job.family == "NegativeLogistic") {
    LPJAX_PRECISION::Galambos(job, begin, end).draw();
  } else {
    LPJAX_PRECISION::OuterPower(job).draw(begin, end);
  }
}
