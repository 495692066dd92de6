"""Rewrites a `Program` for a machine with fused multiply-add and few registers."""

from .program import LEAVES, Op, Program


def fuse_multiply_add(program: Program) -> Program:
    """Turn ±a·b ± c into one "fma", whose `value` lists the operands to negate.

    Every such sum is fused, where LLVM would weigh each case. All variants of a kernel then round alike.
    """

    def fused(op: Op) -> Op:
        if op.name in ("add", "sub") and op.dtype.kind == "f":
            for side in (1, 0):
                if (product := program.ops[op.args[side]]).name == "mul":
                    negated = () if op.name == "add" else (0 if side else 2,)
                    return Op("fma", (*product.args, op.args[1 - side]), op.dtype, negated)
        return op

    return Program(tuple(map(fused, program.ops)), ()).keeping(program.outputs)


def schedule(program: Program) -> list[int]:
    """An order of the operations that keeps few results waiting: use the newest ones first.

    Array code does one operation for every regulator before the next. This finishes one regulator at a time.
    """
    computed = [position for position, op in enumerate(program.ops) if op.name not in LEAVES]
    users: dict[int, list[int]] = {position: [] for position in computed}
    needs = {position: {arg for arg in program.ops[position].args if arg in users} for position in computed}
    for position in computed:
        for arg in needs[position]:
            users[arg].append(position)
    order: list[int] = []
    ready = [position for position in reversed(computed) if not needs[position]]
    while ready:
        order.append(done := ready.pop())
        for user in reversed(users[done]):
            needs[user].remove(done)
            if not needs[user]:
                ready.append(user)
    return order
