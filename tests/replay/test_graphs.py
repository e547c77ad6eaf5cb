"""Programs as graphs, on the simulated GPU."""

import math

import pytest
import torch
from support_replay import Chain, Oscillator, chained, heron, noise, oscillated

import torchfem_bq as bq
from timestepping.arithmetic import chosen, larger, log10, negated, quotient, smaller
from torchfem_bq.base.context import set_to
from torchfem_bq.codegen.pointwise import multiply_add
from torchfem_bq.codegen.trust import FUSING
from torchfem_bq.replay.functions import Programs, interrupting, replayed
from torchfem_bq.replay.graph import GraphProgram
from torchfem_bq.replay.trees import CARRIED, leaves

GPU = torch.device("gpu", 0)

pytestmark = pytest.mark.filterwarnings("error::torchfem_bq.Notice")


@pytest.fixture(autouse=True)
def fusing(gpu):
    with set_to(FUSING, True):
        yield


def there(*shape, **options):
    return noise(*shape, **options).to(GPU)


def replays(function, calls):
    """The programs after these calls, all of whose results are checked at the end."""
    programs = Programs(GPU)
    with programs.active():
        found = leaves([replayed(function)(*arguments) for arguments in calls], CARRIED)
    expected = leaves([function(*arguments) for arguments in calls], CARRIED)
    assert found[2] == expected[2] and list(map(type, found[1])) == list(map(type, expected[1]))
    assert found[1] == pytest.approx(expected[1], rel=1e-14)
    torch.testing.assert_close(*([each.cpu() for each in tensors] for tensors in (found[0], expected[0])))
    return programs


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_operations_of_torch_views_and_literals_are_in_the_graph(dtype):
    index = torch.tensor([4, 0, 4], device=GPU)

    def function(a, b):
        joined = torch.cat([a, b.exp()]).index_select(1, index)
        return (
            a,
            b[1:],
            b[:, index],
            (a @ b.T)[1:].T,
            joined,
            a.clone().mul_(b[0]),
            a > 0,
            a.new_tensor([0.1, 2]) * a[0, :2],
        )

    calls = [[there(3, 7, seed=2 * k + j, dtype=dtype) for j in range(2)] for k in range(6)]
    assert replays(function, calls).replays == 3


def test_arithmetic_on_numbers_stays_on_the_device(gpu):
    def function(a, t):
        first, second = a.tolist()[0]
        whole = math.floor(t), math.ceil(t), round(t), math.floor(t) % 3
        picked = larger(first, second, 0.1), smaller(first, t), quotient(first, whole[3], 9.0), abs(second)
        truths = first < second, (first >= 0) & (second != t), negated(t > 4) | (first <= 0)
        reals = log10(t) * 2**t - t**0.5 / 3 + t**2, chosen(truths[0], 1.0, t)
        return whole, picked, truths, reals, multiply_add(a, t, first), a.float() * second

    programs = replays(function, [(there(1, 2, seed=k), 0.5 + 0.75 * k) for k in range(20)])
    a = there(1, 2)
    before = gpu.graphs, gpu.waits
    with programs.active():
        replayed(function)(a, 3.0)
    assert programs.replays == 18 and (gpu.graphs, gpu.waits) == (before[0] + 1, before[1] + 1)


def test_each_way_of_a_decision_gets_its_graph():
    signs = [1] * 20 + [-1] * 6 + [1, -1, 1, -1]
    calls = [(sign * there(3, seed=k).abs(),) for k, sign in enumerate(signs)]
    assert replays(lambda a: a + 1 if (a > 0).all() else a * 2, calls).replays == 17 + 3 + 4


def test_loops_are_unrolled_as_far_as_they_need_and_shortened_again():
    hard = [(10.0**k * there(2, 21, seed=k).abs(), tolerance) for k in range(8) for tolerance in (1e-2, 1e-9)]
    easy = [(hard[0][0], 2.0)] * 400
    for calls, capacities in ((hard, range(8, 30)), (hard + easy, [1])):
        programs = replays(heron, calls)
        ((program,),) = (each.programs for each in programs.variants.values())
        assert programs.replays == len(calls) - 3 and program.recording.capacities[-1] in capacities


@pytest.mark.parametrize(
    "function", [interrupting(lambda a: a + 1), lambda a: a[a > 0].sum() * a, lambda a: a[a.argsort()]]
)
def test_python_waits_and_new_indices_get_no_graph(function):
    assert not replays(function, [(there(7),)] * 6).replays


def test_a_hidden_tensor_is_read_where_it_lies_until_it_is_replaced():
    hidden = [torch.ones(3, device=GPU)]
    function = replayed(lambda a: a * hidden[0])
    one = torch.ones(3, device=GPU)
    programs = Programs(GPU)
    with programs.active():
        for _ in range(4):
            function(one)
        hidden[0] += 1
        assert function(one).tolist() == [2] * 3 and programs.replays == 2
        hidden[0] = 5 * one
        assert function(one).tolist() == [5] * 3


@pytest.mark.parametrize("fault", ["differs", "has failed", "has failed .the GPU has no room"])
def test_a_graph_that_is_wrong_on_purpose_gives_way_to_the_function(fault, monkeypatch):
    def sabotaged(program, run, memory):
        if "room" in fault:
            raise torch.OutOfMemoryError
        if fault == "has failed":
            raise RuntimeError("operation not permitted when stream is capturing")

    monkeypatch.setattr(GraphProgram, "_run", sabotaged)
    with pytest.warns(bq.Notice, match=f"the graph of test_graphs.<lambda> {fault}"):
        assert not replays(lambda a: multiply_add(a, a, 1.0), [(there(3, seed=k),) for k in range(6)]).replays


@pytest.mark.parametrize("kick_at", [-1, 50])
def test_a_block_launches_a_graph_for_each_turn_and_seldom_waits(kick_at, gpu):
    rows, turns = oscillated(Oscillator(kick_at, device=GPU), 600, limit=200)
    graphs, waits = gpu.graphs, gpu.waits
    expected = oscillated(Oscillator(kick_at), 600, limit=0)[0]
    assert all(row == pytest.approx(other, abs=1e-3) for row, other in zip(rows, expected, strict=True))
    assert turns >= 590 and graphs < 700 and waits < 100


@pytest.mark.slow
def test_members_share_the_graphs_of_an_opening_and_of_a_loop_and_miss_alone():
    programs = Programs(GPU, 7)
    found = chained([Chain(seed, GPU) for seed in range(7)], programs, 20)
    expected = chained([Chain(seed) for seed in range(7)], Programs(torch.device("cpu")), 20, replays=False)
    assert leaves(found, CARRIED)[1] == pytest.approx(leaves(expected, CARRIED)[1], rel=1e-12)
    openings = [each for key, each in programs.variants.items() if key[0] is Chain.turn and key[1][0] == 2]
    assert programs.turns > 300 and all(each.programs for each in openings)
