"""The max-id loop does little more work than its rows need."""

from experiments.benchmark.work import count_work


def test_rows_on_an_accelerator_do_not_wait_for_the_slowest():
    work = count_work(2.5, 10, 200_000)
    assert 1 < work.in_lanes < 1.8 and work.in_step > 4
