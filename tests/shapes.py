"""The same simple domain in one, two or three dimensions."""

from dkfem import Domain


def cube(d, size, low=0.0, high=1.0):
    if d == 1:
        return Domain.interval(low, high, size)
    return (Domain.rectangle if d == 2 else Domain.box)([low] * d, [high] * d, size)
