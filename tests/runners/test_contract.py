"""What every runner promises."""

import gc
import itertools
from functools import partial

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from factorcd.errors import InputError
from factorcd.runtime.workspace import workspace


@pytest.fixture(params=["one thread", "threads", "dask"])
def runner(request):
    client = request.getfixturevalue("client") if "dask" in request.param else None
    with workspace(1 if request.param == "one thread" else 3, client=client) as work:
        yield work.runner


def counting_loader(folder, number):
    def load():
        with open(folder / str(number), "a") as file:
            file.write(".")
        return np.full(3, number)

    return load


def loads(folder):
    return [path.stat().st_size for path in sorted(folder.iterdir())]


@pytest.mark.parametrize("count", [0, 1, 50])
def test_results_come_in_order(runner, count):
    assert list(runner.map(pow, ((n, 2) for n in range(count)))) == [n * n for n in range(count)]


def test_shards_shared_values_and_large_arrays_arrive_whole(runner):
    rng = np.random.default_rng(0)
    data, fixed, old = rng.random((6, 300, 40)), rng.random((40, 500)), rng.random((6, 500, 300))
    shards = runner.hold([partial(np.asarray, part) for part in data], [0] * 6)
    for scale in (1, 2):
        shared = runner.share(np.multiply, fixed, runner.share(float, scale))
        tasks = [(shard, shared, rows.T[:, ::-1]) for shard, rows in zip(shards, old, strict=True)]
        results = list(runner.map(lambda x, f, rows: x @ f + rows, tasks))
        np.testing.assert_allclose(results, data @ fixed * scale + old.transpose(0, 2, 1)[..., ::-1])
        assert results[0].flags.writeable


def test_values_that_look_like_dask_tasks_stay_values(runner):
    values = [(len, "abc"), {"a": [1, (abs, -1)]}, "x" * 2**20, None]
    assert list(runner.map(lambda value: value, [(value,) for value in values])) == values


def test_an_endless_map_runs_only_a_little_ahead(runner):
    drawn = itertools.count()
    results = runner.map(abs, ((n,) for n in drawn))
    assert list(itertools.islice(results, 40)) == list(range(40))
    assert next(drawn) <= 40 + 128


def test_abandoning_maps_leaves_the_runner_working(runner):
    for _ in range(12):
        assert next(runner.map(abs, ((n,) for n in itertools.count(-1)))) == 1
    assert list(runner.map(abs, [(-2,), (-3,)])) == [2, 3]


def test_the_first_error_arrives_as_it_is(runner):
    def check(n):
        if n >= 3:
            raise InputError(f"{n} is bad. Give less.")
        return n

    results = runner.map(check, [(n,) for n in range(8)])
    with pytest.raises(InputError) as caught:
        list(results)
    assert caught.value.args == ("3 is bad. Give less.",)
    assert not hasattr(caught.value, "__notes__")
    assert list(runner.map(check, [(1,), (2,)])) == [1, 2]


def test_errors_of_loaders_and_shared_values_arrive_too(runner):
    with pytest.raises(ValueError, match="invalid literal"):
        list(runner.map(abs, zip(runner.hold([partial(int, "x")] * 2, [1, 1]))))
    with pytest.raises(ValueError, match="invalid literal"):
        list(runner.map(abs, [(runner.share(int, "x"),)]))


def test_shards_are_kept_while_they_fit_and_else_loaded_at_each_use(runner, tmp_path):
    processes = 2 if runner.remote else 1
    runner.fit_into(2_500_000, 0)
    shards = runner.hold([counting_loader(tmp_path, n) for n in range(6)], [1_000_000] * 6)
    for _ in range(3):
        assert list(runner.map(np.sum, zip(shards))) == [3 * n for n in range(6)]
    assert sorted(loads(tmp_path)) == [1] * 2 * processes + [3] * (6 - 2 * processes)


def test_a_greater_need_evicts_shards_and_dropped_ones_free_their_room(runner, tmp_path):
    runner.fit_into(2_500_000, 0)
    dropped = runner.hold([int] * 4, [1_000_000] * 4)
    list(runner.map(abs, zip(dropped)))
    del dropped
    gc.collect()
    shards = runner.hold([counting_loader(tmp_path, n) for n in range(2)], [1_000_000] * 2)
    for room, expected in [(2_500_000, 1), (2_500_000, 1), (500_000, 2), (500_000, 3)]:
        runner.fit_into(room, 0)
        list(runner.map(np.sum, zip(shards)))
        assert loads(tmp_path) == [expected] * 2


def test_a_shared_value_is_made_once_in_each_process(runner, tmp_path):
    shared = runner.share(counting_loader(tmp_path, 1))
    for _ in range(2):
        assert list(runner.map(np.sum, [(shared,)] * 6)) == [3] * 6
    assert loads(tmp_path) == [2 if runner.remote else 1]


def test_tasks_see_one_blas_thread(runner):
    def numpy_threads():
        return {found["num_threads"] for found in threadpool_info() if "numpy" in found["filepath"]}

    assert all(counts <= {1} for counts in runner.map(numpy_threads, [()] * 2))


@pytest.mark.parametrize("count", [1, 2, 7, 45])
def test_a_total_has_the_bits_of_one_fixed_tree(runner, count):
    parts = np.random.default_rng(0).standard_normal((count, 50)).astype(np.float32)

    def halved(chosen, low, high):
        middle = (low + high) / 2
        if len(chosen) == 1:
            return parts[chosen[0]]
        first = chosen / count < middle
        return halved(chosen[first], low, middle) + halved(chosen[~first], middle, high)

    expected = halved(np.arange(count), 0, 1)
    np.testing.assert_array_equal(runner.total(np.copy, list(zip(parts))).get(), expected)
    results, total = runner.map_and_total(lambda n, part: (n, part.copy()), list(enumerate(parts)))
    assert results == list(range(count))
    np.testing.assert_array_equal(total.then(np.negative).get(), -expected)
