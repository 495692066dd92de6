"""Rewrites a `Program` for a machine with fused multiply-add and few registers."""

import collections
import itertools

from .program import LEAVES, Op, Program


def regroup_short_sums(program: Program) -> Program:
    """Turn (a·b + c·d) ± x into c·d + (a·b ± x), which is two fused operations and not three.

    A longer sum is left alone, since each of its terms would then be rounded to the last digit of x.
    """
    uses = collections.Counter([*program.outputs, *(arg for op in program.ops for arg in op.args)])

    def is_short_sum(position: int) -> bool:
        op = program.ops[position]
        adds_products = op.name == "add" and all(program.ops[arg].name == "mul" for arg in op.args)
        return adds_products and op.dtype.kind == "f" and uses[position] == 1

    def side_of_short_sum(op: Op) -> int | None:
        """Which argument is a·b + c·d. If the other is a product, it is fused as it is."""
        if any(program.ops[arg].name == "mul" for arg in op.args):
            return None
        sides = {"add": (0, 1), "sub": (0,)}.get(op.name, ())
        return next((side for side in sides if is_short_sum(op.args[side])), None)

    ops: list[Op] = []
    new_position: list[int] = []
    for op in program.ops:
        args = [new_position[arg] for arg in op.args]
        side = side_of_short_sum(op)
        if side is None:
            ops.append(op._replace(args=tuple(args)))
        else:
            first_product, second_product = ops[args[side]].args
            ops.append(op._replace(args=(first_product, args[1 - side])))
            ops.append(Op("add", (len(ops) - 1, second_product), op.dtype))
        new_position.append(len(ops) - 1)
    return Program(tuple(ops), ()).keeping([new_position[output] for output in program.outputs])


def fuse_multiply_add(program: Program) -> Program:
    """Turn ±a·b ± c into one "fma", whose `value` lists the operands to negate.

    Every such sum is fused, where LLVM would weigh each case. All variants of a kernel then round alike.
    """

    def fused(op: Op) -> Op:
        if op.name not in ("add", "sub") or op.dtype.kind != "f":
            return op
        left, right = op.args
        subtracts = op.name == "sub"
        if program.ops[right].name == "mul":  # c - a·b is (-a)·b + c.
            return Op("fma", (*program.ops[right].args, left), op.dtype, (0,) if subtracts else ())
        if program.ops[left].name == "mul":  # a·b - c is a·b + (-c).
            return Op("fma", (*program.ops[left].args, right), op.dtype, (2,) if subtracts else ())
        return op

    ops = tuple(fused(op) for op in program.ops)
    return Program(ops, ()).keeping(program.outputs)


def schedule(program: Program) -> list[int]:
    """An order of the operations that keeps few values waiting in registers and loads few twice."""
    ops = program.ops
    users: list[list[int]] = [[] for _ in ops]
    for position, op in enumerate(ops):
        for arg in dict.fromkeys(op.args):
            users[arg].append(position)

    order = []
    for stage in _stages(program, users):
        products = [position for position in stage if ops[position].name == "product"]
        scalars = [position for position in stage if ops[position].name != "product"]
        order += _in_order(ops, users, scalars) + products
    return order


def _stages(program: Program, users: list[list[int]]) -> list[list[int]]:
    """The operations before the first products, those before the next, and so on. A stage includes its products.

    A product needs all registers, so each value is computed in the last stage that its users allow.
    """
    ops = program.ops
    stage_of: list[int] = []
    for op in ops:
        latest_argument = max((stage_of[arg] for arg in op.args), default=0)
        stage_of.append(latest_argument + (op.name == "element"))

    outputs = set(program.outputs)
    for position in reversed(range(len(ops))):
        if position not in outputs and ops[position].name != "product":
            stage_of[position] = min(stage_of[user] for user in users[position])

    for position, op in enumerate(ops):
        if op.name == "copy":  # Where its input is loaded anyway.
            stage_of[position] = max(stage_of[user] for user in users[op.args[0]])

    stages: list[list[int]] = [[] for _ in range(max(stage_of, default=0) + 1)]
    for position, op in enumerate(ops):
        if op.name not in LEAVES:
            stages[stage_of[position]].append(position)
    return stages


def _in_order(ops: tuple[Op, ...], users: list[list[int]], stage: list[int]) -> list[int]:
    """Array code does one operation for every regulator before the next. This finishes one regulator at a time."""
    in_stage = set(stage)
    computed_args = {position: in_stage.intersection(ops[position].args) for position in stage}
    waiting_for = {position: set(args) for position, args in computed_args.items()}
    # The operations that could be next, with the turn at which each became so. The latest is last.
    ready: dict[int, int] = {}
    turns = itertools.count()

    def is_early(position: int) -> bool:
        """Whether it would take a register, free none, and leave its only user still waiting."""
        user_counts = [len(users[arg]) for arg in computed_args[position]]
        frees_a_register = 1 in user_counts
        reads_a_shared_value = any(count > 2 for count in user_counts)
        if frees_a_register or not reads_a_shared_value or len(users[position]) != 1:
            return False
        (user,) = users[position]
        return len(waiting_for.get(user, ())) > 1

    def pick(just_loaded: list[int]) -> int:
        """An operation that reads an input just loaded, or else the one that became ready last."""
        readers = sorted((user for arg in just_loaded for user in users[arg] if user in ready), key=ready.__getitem__)
        latest = next(reversed(ready))
        timely = (position for position in itertools.chain(readers, reversed(ready)) if not is_early(position))
        return next(timely, readers[0] if readers else latest)

    for position in reversed(stage):
        if not waiting_for[position]:
            ready[position] = next(turns)
    order: list[int] = []
    just_loaded: list[int] = []
    while ready:
        chosen = pick(just_loaded)
        del ready[chosen]
        order.append(chosen)
        just_loaded = [arg for arg in ops[chosen].args if ops[arg].name == "input"]
        for user in reversed(users[chosen]):
            if user in in_stage:
                waiting_for[user].remove(chosen)
                if not waiting_for[user]:
                    ready[user] = next(turns)
    return order
