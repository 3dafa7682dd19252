"""Who does what: ranks form groups that share a mesh, and runs are dealt out to the groups."""

from collections.abc import Iterator
from numbers import Real

from dkfem.support.errors import DkfemError


def whole_number(name: str, value: object, least: int) -> int:
    """An argument as an int, or an error that names it."""
    if isinstance(value, Real) and not isinstance(value, bool) and value % 1 == 0:
        number = int(value)  # type: ignore[call-overload]
        if least <= number < 2**63:
            return number
    raise DkfemError(f"{name} is {value!r}. Give a whole number from {least} up, below 2^63.")


def ranks_per_run(split: int | None, ranks: int, tasks: int, cells: int, splits: bool) -> int:
    """Check `split`, or choose it: meshes are split only over ranks that would else be idle."""
    divisors = [size for size in range(1, ranks + 1) if ranks % size == 0]
    if split is None:
        if not splits:
            return 1
        fitting = [size for size in divisors if size * tasks <= ranks and size <= cells]
        split = ranks if tasks == 1 else max(fitting, default=1)
    split = whole_number("split", split, 1)
    if split not in divisors:
        raise DkfemError(
            f"split is {split}, which does not divide the number of ranks, {ranks}. "
            f"Choose from: {', '.join(map(str, divisors))}."
        )
    if split > 1 and not splits:
        raise DkfemError(
            f"split is {split}, but this method keeps a run on one rank. Leave it out."
        )
    if split > cells:
        raise DkfemError(
            f"There are more ranks than cells: {split} ranks would share a mesh of {cells}. "
            "Use fewer ranks, a smaller split or a finer mesh."
        )
    return split


def deal(points: int, runs: range, groups: int, group: int) -> Iterator[tuple[int, range]]:
    """One group's runs of each model. The groups take turns at the runs that are left over."""
    each, extra = divmod(len(runs), groups)
    for point in range(points):
        turn = (group - point * extra) % groups
        first = turn * each + min(turn, extra)
        if share := runs[first : first + each + (turn < extra)]:
            yield point, share
