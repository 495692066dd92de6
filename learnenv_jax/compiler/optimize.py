"""Rewrites a `Program` for a machine with fused multiply-add and few registers."""

from .program import LEAVES, Op, Program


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
    """An order of the operations that keeps few values waiting in registers and loads few twice.

    Array code does one operation for every regulator before the next. This finishes one regulator at a time.
    """
    ops = program.ops
    computed = [position for position, op in enumerate(ops) if op.name not in LEAVES]
    users: dict[int, list[int]] = {position: [] for position in range(len(ops))}
    for position in computed:
        for arg in dict.fromkeys(ops[position].args):
            users[arg].append(position)

    def computed_args(position: int) -> set[int]:
        return {arg for arg in ops[position].args if ops[arg].name not in LEAVES}

    waiting_for = {position: computed_args(position) for position in computed}

    def is_early(position: int) -> bool:
        """Whether it would take a register, free none, and leave its only user still waiting."""
        user_counts = [len(users[arg]) for arg in computed_args(position)]
        frees_a_register = 1 in user_counts
        reads_a_shared_value = any(count > 2 for count in user_counts)
        if frees_a_register or not reads_a_shared_value or len(users[position]) != 1:
            return False
        (user,) = users[position]
        return len(waiting_for[user]) > 1

    def pick(ready: list[int], just_loaded: set[int]) -> int:
        """An operation that reads an input just loaded, or else the one that became ready last."""
        candidates = [position for position in ready if not is_early(position)] or ready
        for position in candidates:
            if just_loaded.intersection(ops[position].args):
                return position
        return candidates[-1]

    order: list[int] = []
    ready = [position for position in reversed(computed) if not waiting_for[position]]
    just_loaded: set[int] = set()
    while ready:
        chosen = pick(ready, just_loaded)
        ready.remove(chosen)
        order.append(chosen)
        just_loaded = {arg for arg in ops[chosen].args if ops[arg].name == "input"}
        for user in reversed(users[chosen]):
            waiting_for[user].remove(chosen)
            if not waiting_for[user]:
                ready.append(user)
    return order
