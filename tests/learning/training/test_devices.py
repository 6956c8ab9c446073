"""GPU code. Without a GPU, meta tensors prove that none strays from the device."""

import duckdb
import gpu_check
import numpy as np
import pytest
import torch
from tables import SHOP_JOINS, WEATHER_SQL, error_percentiles
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from cube_duck import CubeWarning, DeviceError, register
from cube_duck.learning.training import run
from cube_duck.learning.training.neural import networks, paper, queries
from cube_duck.model import batch
from cube_duck.querying.estimating import selectivity
from cube_duck.support import devices

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


class OnMeta(TorchFunctionMode):
    """Lets code run on the meta device, whose tensors hold no values: reading one gives ones."""

    def __init__(self):
        super().__init__()
        self.calls = 0
        self.strays = set()
        self.names = set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        if args and getattr(args[0], "is_meta", False):
            self.names.add(
                "float cumsum" if name == "cumsum" and args[0].is_floating_point() else name
            )
        if name == "cpu":
            return torch.full(args[0].shape, int(args[0].is_floating_point()), dtype=args[0].dtype)
        result = function(*args, **(kwargs or {}))
        tensors = [t for t in tree_leaves([args, kwargs, result]) if isinstance(t, torch.Tensor)]
        if name != "numpy":
            self.calls += 1
            # Adam keeps its step count in a scalar on the CPU, on any device.
            self.strays |= {name for t in tensors if t.dim() and not t.is_meta}
        return result


@pytest.fixture
def meta(monkeypatch, always_networks):
    mode = OnMeta()

    def choose(_name):
        mode.__enter__()  # on the thread that trains, which ends with the training
        return torch.device("meta")

    monkeypatch.setattr(devices, "choose_device", choose)
    monkeypatch.setattr(devices, "device_notes", lambda _: ())
    # Meta tensors are slow, and a few steps run every line.
    monkeypatch.setattr(networks, "_ROUND_STEPS", 1)
    monkeypatch.setattr(queries, "_MOST_EPOCHS", 1)
    monkeypatch.setattr(paper, "_STAGES", paper._STAGES[:1])
    monkeypatch.setattr(paper, "_MOST_ROUNDS", 1)
    return mode


@pytest.mark.parametrize("method", ["data", "query", "hybrid", "paper"])
def test_no_tensor_of_a_training_strays_from_the_device(trained, meta, method):
    con, cube = trained
    con.execute(
        "CREATE TABLE seen AS SELECT ? AS query, 9 AS true_count",
        ["FROM weather WHERE pm10 < 90 AND wind = 'east'"],
    )
    options = {"workload": "seen"} if method in ("query", "hybrid") else {}
    cube.train(
        "weather",
        method=method,
        components=3,
        sample_rows=1100,
        columns=["pm10", "temp", "wind"],
        **options,
    )
    assert meta.calls > 100
    assert not meta.strays


def test_no_tensor_of_a_refresh_or_a_join_strays(trained, meta):
    _, cube = trained
    cube.refresh("weather")
    cube.train_join("j", SHOP_JOINS[:1], components=3, sample_rows=1100)
    assert meta.calls > 100
    assert not meta.strays


def program_of(cube, name="weather", size=50):
    """Random boxes, some with several intervals in a column."""
    model = cube._call.session.library.get(cube._call.caller, name).table
    chance, program = np.random.default_rng(0), []
    for _ in range(size):
        columns = chance.permutation(len(model.columns))[: chance.integers(1, 5)].tolist()
        program += 1, model.row_count, len(columns)
        for column in columns:
            ranks = np.sort(chance.uniform(0, model.row_count, chance.choice([2, 2, 6])))
            program += column, len(ranks), *ranks.tolist()
    return model, program


def test_no_tensor_of_a_batch_strays(trained):
    model, program = program_of(trained[1])
    with OnMeta() as mode:
        batch.estimate_on_device(model.layout, program, 50, torch.device("meta"))
    assert mode.calls > 10
    assert not mode.strays


def test_the_check_notices_a_stray_tensor():
    with OnMeta() as mode:
        torch.zeros(3)
    assert mode.strays == {"zeros"}


@pytest.mark.parametrize("name", ["cpu", pytest.param("cuda", marks=needs_gpu)])
@pytest.mark.parametrize("method", ["data", "paper"])
def test_a_batch_in_torch_equals_the_kernel(trained, name, method):
    if method == "paper":
        trained[1].train("weather", method=method, components=5, sample_rows=500, max_seconds=1)
    model, program = program_of(trained[1])
    layout, expected = model.layout, model.run(program, 50)
    assert expected.sum() > 100
    found = batch.estimate_on_device(layout, program, 50, torch.device(name))
    np.testing.assert_allclose(found, expected, atol=1e-6)


@needs_gpu
def test_a_model_trained_on_a_gpu_is_accurate_on_the_cpu(con, cube):
    con.execute(WEATHER_SQL)
    cube.train("weather", components=100, method="paper")
    assert cube.models("weather")[0]["device"].startswith("cuda")
    assert error_percentiles(cube, "weather")[0] < 1.05


@pytest.fixture
def broken_gpu(monkeypatch):
    """One that torch calls available, though no operation works on it."""
    if torch.cuda.is_available():
        pytest.skip("this GPU works")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)


def test_auto_takes_a_gpu_that_passes_the_trial(broken_gpu, monkeypatch):
    trial = devices._trial
    monkeypatch.setattr(devices, "_trial", lambda _: trial(torch.device("cpu")))
    assert devices.choose_device("auto").type == "cuda"


def test_auto_passes_over_a_broken_gpu_and_naming_it_is_an_error(con, tiny, broken_gpu):
    with pytest.warns(CubeWarning, match="Using the CPU, since cuda failed"):
        assert tiny.models(tiny.train("t", method="paper", max_seconds=0.1))[0]["device"] == "cpu"
    with pytest.raises(DeviceError, match="Device 'cuda' failed"):
        tiny.refresh("t", device="cuda")
    register(con, device="cuda")
    with pytest.raises(duckdb.Error, match="DeviceError"):
        con.execute("SELECT cube_train('t')").fetchall()


def test_a_model_trained_on_a_gpu_refreshes_without_one(con, tiny):
    con.execute("""UPDATE cube_duck.models
        SET recipe = struct_update(recipe, device := 'cuda:63')""")
    assert tiny.models(tiny.refresh("t"))[0]["device"] == "cpu"


def test_a_missing_gpu_is_named(tiny):
    with pytest.raises(DeviceError, match="No GPU 'cuda:63'"):
        tiny.train("t", device="cuda:63")


@pytest.mark.parametrize("room", [100, 10])
def test_running_out_of_memory_retries_with_smaller_chunks_then_explains(
    trained, monkeypatch, room
):
    model, program = program_of(trained[1], size=500)
    rows, given = batch._PlacedLayout.rows, (model.layout, program, 500, torch.device("cpu"))

    def cramped(placed, intervals, boxes):
        if boxes > room:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return rows(placed, intervals, boxes)

    monkeypatch.setattr(batch._PlacedLayout, "rows", cramped)
    if room > 64:
        assert len(batch.estimate_on_device(*given)) == 500
    else:
        with pytest.raises(DeviceError, match="even with chunks of 64 rows"):
            batch.estimate_on_device(*given)


def test_the_trial_passes_without_gradients_around_it():
    for mode in torch.no_grad(), torch.inference_mode():
        with mode:
            assert devices._trial(torch.device("cpu")) is None


@pytest.mark.parametrize(("chosen", "sent"), [("meta", [20_500]), ("cpu", [])])
def test_a_first_large_batch_goes_to_a_gpu_but_never_to_torch_on_a_cpu(
    tiny, monkeypatch, chosen, sent
):
    sizes, model = [], tiny._call.session.library.get(tiny._call.caller, "t").table
    monkeypatch.setattr(selectivity, "may_use_gpu", lambda _: True)
    monkeypatch.setattr(devices, "choose_device", lambda _: torch.device(chosen))
    monkeypatch.setattr(
        batch,
        "estimate_on_device",
        lambda _, program, n, device: sizes.append(n) or model.run(program, n),
    )
    found = tiny.cardinality("t", [f"x < {n} AND y >= 2" for n in range(20_500)])
    assert (sizes, found[25], found[-1]) == (sent, 5, 80)


def test_the_check_of_a_gpu_runs_on_the_cpu_too():
    lines = list(gpu_check.check(torch.device("cpu"), 50, 30, components=8, max_seconds=0.2))
    assert [line.split()[0].strip(":") for line in lines] == [m for m, _ in gpu_check.TRAININGS]


def test_the_check_fails_if_a_method_leaves_the_gpu_idle(monkeypatch):
    monkeypatch.setattr(devices, "choose_device", lambda _: None)
    with pytest.raises(AssertionError, match="data trained on cpu"):
        next(gpu_check.check("cuda", 50, 5))


def test_a_training_without_networks_never_looks_for_a_gpu(tiny, monkeypatch):
    monkeypatch.setattr(run, "may_use_gpu", pytest.fail)
    assert tiny.models(tiny.train("t"))[0]["device"] == "cpu"


def test_single_precision_keeps_the_ranks_of_a_large_table(con, cube, monkeypatch):
    monkeypatch.setattr(batch, "precision_on", lambda _: torch.float32)
    con.execute("""CREATE VIEW big AS SELECT CASE WHEN i < 900 THEN i END AS x, i % 3 AS y
        FROM range(17000000) r(i)""")
    loaded = cube._call.session.library.get(cube._call.caller, cube.train("big", sample_rows=9000))
    model, listed = loaded.table, ", ".join(map(str, range(0, 900, 2)))
    boxes = [
        loaded.readers[0].read_plain(f"x {test} AND y = 1")
        for test in ("IS NULL", f"IN ({listed})")
    ]
    program = [number for each in boxes for number in model.program(each)]
    found = batch.estimate_on_device(model.layout, program, 2, torch.device("cpu"))
    np.testing.assert_allclose(found, model.run(program, 2), rtol=1e-5)


@pytest.mark.parametrize("method", ["query", "paper"])
def test_steps_on_a_join_stay_on_the_device_and_are_deterministic(
    trained, meta, monkeypatch, method
):
    con, cube = trained
    con.execute("CREATE TABLE seen AS SELECT 'FROM customers WHERE age < 40' query, 9 true_count")
    in_steps = set()

    def watched(step):
        def stepped(*arguments):
            meta.names = set()
            result = step(*arguments)
            in_steps.update(meta.names)
            return result

        return stepped

    monkeypatch.setattr(paper.PaperModel, "step", watched(paper.PaperModel.step))
    chunked = queries.with_smaller_chunks
    monkeypatch.setattr(
        queries,
        "with_smaller_chunks",
        lambda work, rows: chunked(watched(work) if work.__name__ == "step" else work, rows),
    )
    workload = "seen" if method == "query" else None
    cube.train_join(
        "j", SHOP_JOINS[:1], components=3, sample_rows=1100, method=method, workload=workload
    )
    assert (meta.strays, "index_put_" in in_steps) == (set(), True)
    assert in_steps.isdisjoint({"cpu", "item", "index_add_", "index_add", "float cumsum"})
