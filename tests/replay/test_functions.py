"""A replayed function gives the very bits of the plain one, or else it is not replayed."""

import math
import random

import pytest
import torch
from support import threads
from support_replay import heron, noise

from timestepping.arithmetic import larger, log10, negated, quotient, smaller
from torchfem_bq.codegen.pointwise import multiply_add
from torchfem_bq.replay.functions import Programs, interrupting, repeat, replayed, unrepeatable
from torchfem_bq.replay.trees import CARRIED, leaves


def assert_same(found, expected):
    tensors, numbers, structure = leaves(found, CARRIED)
    their_tensors, their_numbers, their_structure = leaves(expected, CARRIED)
    assert structure == their_structure
    assert list(map(repr, numbers)) == list(map(repr, their_numbers))
    torch.testing.assert_close(tensors, their_tensors, rtol=0, atol=0, equal_nan=True)


def replays(function, calls):
    """The programs after these calls, all of whose results are checked at the end."""
    programs = Programs(torch.device("cpu"))
    with programs.active():
        found = [replayed(function)(*arguments) for arguments in calls]
    assert_same(found, [function(*arguments) for arguments in calls])
    return programs


def interruptions(programs):
    return [call for each in programs.variants.values() for program in each.programs for call in program.interruptions]


INDEX = torch.tensor([4, 0, 4, 2, 36, 4])
OPERATIONS = {
    "arithmetic": lambda a, b: (a + b, a - b[0], a * b[:, :1], a / b, -a, a.abs(), a.square(), a.reciprocal()),
    "numbers": lambda a, b: (a + 0.1, 0.3 - a, a * 0.7, a / 0.3, 0.3 / a, a.clamp(min=0.1)),
    "maximum": lambda a, b: (a.maximum(b), a.maximum(b * math.nan), (a * math.nan).maximum(b)),
    "precisions": lambda a, b: (a.float(), a.double(), a.float() * b.double(), a.float().clone().mul_(b.double())),
    "strides": lambda a, b: (a.T.contiguous(), a[:, ::2] + b[:, ::2], a.T[:, None] * b.T[:, :, None], a[1, 1].clone()),
    "joins": lambda a, b: (torch.cat([a, b], 1), torch.stack([a, b], 1), torch.nn.functional.pad(a, (0, 3), value=2)),
    "fillings": lambda a, b: (torch.zeros_like(a), a.new_ones(3), a.new_full((2, 2), 0.1), a.clone()[:, 3:].zero_()),
    "indices": lambda a, b: (a.index_select(1, INDEX), a[0].clone().index_add_(0, INDEX, b[0, :6])),
    "views": lambda a, b: (a, b[1:], (a + b)[1:, 2:].T, INDEX[1:], a.new_tensor([0.1, 2]) * a[0, :2]),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("columns", [37, 30_011])
@pytest.mark.parametrize("name", OPERATIONS)
def test_common_operations_need_no_python(name, columns, dtype):
    calls = [[noise(3, columns, seed=2 * k + j, dtype=dtype) for j in range(2)] for k in range(6)]
    with threads(3):
        programs = replays(OPERATIONS[name], calls)
    assert programs.replays == 3 and not interruptions(programs)


def test_other_operations_and_python_functions_interrupt_a_replay():
    sorted_sum = interrupting(lambda a, power: (a.numpy().max().item() ** power, a.sort().values))

    def function(a, power):
        top, ordered = sorted_sum(a.exp(), power)
        return ordered.cumsum(0) * top, top

    programs = replays(function, [(noise(9, seed=k), 1.0 + k) for k in range(6)])
    assert programs.replays == 3 and len(interruptions(programs)) == 3


def test_arithmetic_on_numbers_is_replayed():
    def function(a, t):
        first, second = a.tolist()[0]
        whole = math.floor(t), math.ceil(t), round(t), math.floor(t) % 3
        chosen_ones = larger(first, second, 0.1), smaller(first, t), quotient(first, whole[3], 9.0), abs(second)
        truths = first < second, (first >= 0) & (second != t), negated(t > 4) | (first <= 0)
        return whole, chosen_ones, truths, log10(t) * 2**t - t**0.5 / 3, multiply_add(a, t, first), a.float() * second

    assert replays(function, [(noise(1, 2, seed=k), 0.5 + 0.75 * k) for k in range(20)]).replays == 17


def test_a_decision_is_a_condition_and_each_way_gets_its_program():
    def function(a):
        return a + 1 if a[0].item() > 0 else a * 2

    signs = [1] * 20 + [-1] * 6 + [1, -1, 1, -1]
    programs = replays(function, [(sign * noise(3, seed=k).abs(),) for k, sign in enumerate(signs)])
    (variants,) = programs.variants.values()
    assert len(variants.programs) == 2 and programs.replays == 17 + 3 + 4


@pytest.mark.parametrize(
    "function",
    [
        lambda a, t: a * math.sin(t),
        lambda a, t: a * float(a[0]),
        lambda a, t: a * int(10 * a[0]),
        lambda a, t: a * a.numpy()[0],
        lambda a, t: a * (a > 0).tolist()[0],
        lambda a, t: a * (a[0] > 0).item(),
        lambda a, t: a[a > 0].sum() * a,
        lambda a, t: torch.tensor([a[0], a[1]]) * 2,
        lambda a, t: a.new_tensor([t, 1.0]) * 2,
        lambda a, t: a.new_full((2,), t),
        lambda a, t: a.add(a, alpha=t),
        lambda a, t: a * float(f"{t:.3f}"),
        lambda a, t: a * max(t, 1.0),
    ],
)
def test_no_way_of_reading_a_value_leaves_an_old_one_in_a_program(function):
    """The first calls are all alike, so that two recordings agree."""
    replays(function, [(noise(7), 0.5)] * 5 + [(noise(7, seed=k), 0.3 * k) for k in range(1, 9)])


@pytest.mark.parametrize("effect", [torch.rand_like, lambda a: unrepeatable("it says so"), lambda a: a.add_(0)])
def test_a_function_with_an_effect_is_not_replayed(effect):
    assert not replays(lambda a: (effect(a), a + 1)[1], [(noise(3, seed=k),) for k in range(8)]).replays


def test_a_hidden_number_that_changes_gives_no_program():
    programs = Programs(torch.device("cpu"))
    function = replayed(lambda a: a * random.random())
    with programs.active():
        assert len({function(torch.ones(1)).item() for _ in range(20)}) == 20
    assert not programs.replays


def test_a_hidden_tensor_is_read_where_it_lies_until_it_is_replaced():
    hidden = [torch.ones(3)]
    function = replayed(lambda a: a * hidden[0])
    programs = Programs(torch.device("cpu"))
    with programs.active():
        for _ in range(4):
            function(torch.ones(3))
        hidden[0] += 1
        assert function(torch.ones(3)).tolist() == [2] * 3 and programs.replays == 2
        hidden[0] = torch.full((3,), 5.0)
        assert function(torch.ones(3)).tolist() == [5] * 3


def test_arguments_that_were_one_tensor_in_the_recording_may_be_two_later():
    a = noise(4)
    assert replays(lambda a, b: a - 2 * b, [(a, a)] * 4 + [(a, noise(4, seed=1))]).replays == 2


def test_what_autograd_must_follow_is_not_replayed():
    weight = torch.tensor(2.0, requires_grad=True)
    function = replayed(lambda a: a * weight)
    with Programs(torch.device("cpu")).active():
        sum(function(torch.ones(3)).sum() for _ in range(6)).backward()
    assert weight.grad == 18


def test_an_error_is_raised_as_it_is_without_replays():
    def function(a):
        if a[0].item() < 0:
            raise ValueError(f"{a[0].item():g} is negative")
        return a + 1

    for good_calls in range(5):
        with Programs(torch.device("cpu")).active():
            for _ in range(good_calls):
                replayed(function)(torch.ones(1))
            with pytest.raises(ValueError, match="-2 is negative"):
                replayed(function)(torch.tensor([-2.0]))


def test_a_loop_takes_as_many_turns_as_each_replay_needs():
    calls = [(10.0**k * noise(2, 21, seed=k).abs(), tolerance) for k in range(8) for tolerance in (1e-9, 1e-2)]
    programs = replays(heron, [*calls, (calls[0][0], 2.0)])
    assert programs.replays == 14 and not interruptions(programs)
    torch.testing.assert_close(heron(*calls[-2])[0], calls[-2][0].sqrt())


def test_a_loop_that_was_never_entered_is_replayed_when_it_is():
    squares = noise(2, 21).abs()
    assert replays(heron, [(squares, 2.0)] * 4 + [(squares, 1e-9)] * 5).replays == 1 + 5


def test_a_body_that_is_only_tried_changes_nothing():
    entered = []

    def body(count):
        unrepeatable("it keeps a list")
        entered.append(count)
        return count + 1

    programs = replays(lambda a, limit: a * repeat(0, lambda count: count < limit, body), [(noise(3), -1.0)] * 5)
    assert not programs.replays and not entered
