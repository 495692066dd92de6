"""Reading and evaluating jaxprs, in a way that holds for every supported version of JAX."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, Var, jaxpr_as_fun, jaxprs_in_params

# Primitives that only call the jaxpr that they hold.
PLAIN_CALLS = ("jit", "closed_call", "remat2")
CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")


def opened(closed: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and the values of its constants, whether or not JAX keeps the two in one object."""
    return getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())


def called_by(eqn: Any) -> Any:
    """The jaxpr inside a call or a scan."""
    return eqn.params["jaxpr" if "jaxpr" in eqn.params else "call_jaxpr"]


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "ft_in" in params:  # JAX 0.12 describes the arguments by a tree, and JAX 0.10 by counts.
        constants, carried, _ = params["ft_in"].unpack()
        return len(constants), len(carried)
    return params["num_consts"], params["num_carry"]


def bind(eqn: Any, operands: Sequence[Any], **changed_params: Any) -> list[Any]:
    """Apply an equation's primitive to these operands."""
    params = eqn.primitive.get_bind_params(eqn.params | changed_params)
    results = eqn.primitive.bind(*operands, **params)
    return list(results) if eqn.primitive.multiple_results else [results]


def variables(atoms: Iterable[Any]) -> list[Var]:
    """The atoms that are not literals."""
    return [atom for atom in atoms if isinstance(atom, Var)]


def dependents(eqns: Iterable[Any], sources: Iterable[Var]) -> set[Var]:
    """The variables that depend on `sources`, and those themselves."""
    reached = set(sources)
    for eqn in eqns:
        if reached.intersection(variables(eqn.invars)):
            reached.update(eqn.outvars)
    return reached


def all_equations(closed: Any) -> Iterator[Any]:
    """Every equation, those inside calls, loops and branches included."""
    for eqn in opened(closed)[0].eqns:
        yield from with_inner_equations(eqn)


def with_inner_equations(eqn: Any) -> Iterator[Any]:
    yield eqn
    for inner in jaxprs_in_params(eqn.params):
        yield from all_equations(inner)


def without_repeated_products(jaxpr: Any) -> Any:
    """The jaxpr with each matrix product computed once. Reverse mode would transpose every copy."""
    first_results: dict[tuple, Var] = {}
    replacements: dict[Var, Var] = {}

    def replaced(atoms: Iterable[Any]) -> list[Any]:
        return [replacements.get(atom, atom) if isinstance(atom, Var) else atom for atom in atoms]

    eqns = []
    for eqn in jaxpr.eqns:
        operands = replaced(eqn.invars)
        if eqn.primitive.name == "dot_general" and all(isinstance(atom, Var) for atom in operands):
            [result] = eqn.outvars
            replacements[result] = first_results.setdefault((*operands, repr(eqn.params)), result)
            if replacements[result] is not result:
                continue
        eqns.append(eqn.replace(invars=operands))
    return jaxpr.replace(eqns=eqns, outvars=replaced(jaxpr.outvars))


def split_invariants(
    closed: Any, num_parameters: int
) -> tuple[Callable[..., list], Callable[..., list], list[Any], list[Any]]:
    """Split `f(*parameters, *varying)` into `every_step(*once(*parameters), *varying)`.

    Returns:
        `once`, `every_step`, the variables that pass from one to the other, and the equations of `once`.
    """
    whole, consts = opened(closed)
    whole = without_repeated_products(whole)
    parameters, varying = whole.invars[:num_parameters], whole.invars[num_parameters:]
    changing = dependents(whole.eqns, varying)
    early = [eqn for eqn in whole.eqns if not changing.intersection(variables(eqn.invars))]

    needed = set(variables(whole.outvars))
    late: list[Any] = []
    for eqn in reversed(whole.eqns):
        # A broadcast is repeated on every step, so that copies of one number share one cotangent.
        repeated = changing.intersection(eqn.outvars) or eqn.primitive.name == "broadcast_in_dim"
        if repeated and needed.intersection(eqn.outvars):
            late.append(eqn)
            needed.difference_update(eqn.outvars)
            needed.update(variables(eqn.invars))
    late.reverse()

    fixed = [*whole.constvars, *parameters, *(var for eqn in early for var in eqn.outvars)]
    invariants = [var for var in fixed if var in needed]

    def function_of(eqns: list, arguments: list, results: list) -> Callable[..., list]:
        part = Jaxpr((), arguments, results, eqns, debug_info=whole.debug_info.with_unknown_names())
        return jaxpr_as_fun(ClosedJaxpr(part, ()))

    once = function_of(early, [*whole.constvars, *parameters], invariants)
    every_step = function_of(late, [*invariants, *varying], whole.outvars)
    return lambda *values: once(*consts, *values), every_step, invariants, early
