"""How a campaign shares out cores and retries lines, on a fake cluster, and what it refuses."""

from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from swath.formats.errors import SwathError
from swath.runtime.batch import campaign, line
from swath.runtime.batch.inputs import flight_lines
from swath.runtime.batch.line import Outcome


class Cluster:
    """Dask, its client and its futures. A line meets its `errors` in turn, and then succeeds."""

    loop, KilledWorker = None, MemoryError

    def __init__(self):
        self.errors, self.tried, self.workers = {}, [], None

    def LocalCluster(self, n_workers, **_):
        self.workers = n_workers
        return nullcontext("local")

    def Client(self, *_, **__):
        return self

    def nthreads(self):
        return 1

    close = nthreads

    def as_completed(self, futures, loop):
        return futures

    def submit(self, task, *given, pure):
        def result():
            if task is not line.process:
                graph = SimpleNamespace(precision="int8")
                return SimpleNamespace(backend="onnxruntime", graph=graph, gpu_unusable=None)
            self.tried.append(name := given[1].stem)
            self.threads = given[4].threads
            if self.errors.get(name):
                raise self.errors[name].pop(0)
            return Outcome(name, "", "done")

        result.result = result
        return result


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    cluster = Cluster()
    cluster.required = []
    monkeypatch.setattr(campaign, "require", lambda *a: cluster.required.append(a[0]) or cluster)
    monkeypatch.setattr(campaign, "open_model", lambda path: SimpleNamespace(folder=path))
    monkeypatch.setattr(campaign, "usable_cores", lambda: 12)

    def batch(names, **options):
        files = [tmp_path / f"{name}.hdr" for name in names]
        return campaign.run_batch("model", files, tmp_path / "out", **options)

    cluster.batch = batch
    return cluster


@pytest.mark.parametrize(
    ("options", "workers", "threads"),
    [
        ({}, 4, 3),
        ({"threads": 5}, 2, 5),
        ({"threads": 20}, 1, 20),
        ({"workers": 2}, 2, 6),
        ({"scheduler": "fake"}, None, 1),
    ],
)
def test_twelve_cores_are_shared_among_four_lines(cluster, options, workers, threads):
    cluster.batch("abcd", **options)
    assert (cluster.workers, cluster.threads) == (workers, threads)
    assert cluster.required == ["distributed"]


@pytest.mark.parametrize("scheduler", [None, "fake"])
def test_maps_need_their_packages_here_only_for_local_workers(cluster, scheduler):
    cluster.batch("a", maps=True, scheduler=scheduler)
    assert ("rasterio" in cluster.required) is (scheduler is None)


def test_a_line_whose_worker_died_gets_one_more_turn_alone(cluster):
    cluster.errors = {"a": [MemoryError()], "b": [MemoryError()] * 3, "c": [OSError("no route")]}
    a, b, c, d = cluster.batch("abcd")
    assert cluster.tried == list("abcdab")
    assert [each.status for each in (a, b, c, d)] == ["done", "failed", "failed", "done"]
    assert "every worker that tried it died" in b.error and "cluster failed: no route" in c.error
    assert b.run.endswith("out/b")


def test_local_workers_and_a_scheduler_exclude_each_other(cluster):
    with pytest.raises(SwathError, match="only for local workers"):
        cluster.batch("a", scheduler="fake", workers=2)


def test_a_campaign_without_flight_lines_is_refused(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(SwathError, match="holds no cube"):
        flight_lines([tmp_path], tmp_path / "out")
    with pytest.raises(SwathError, match="was given no flight lines"):
        flight_lines([], tmp_path / "out")
