"""The difference equation den * y = num * u + constant, as a [Hankel, Hankel] record."""

from dataclasses import dataclass, replace

from sysid_stls.core.kernel._structured_matrix import StructuredMatrix
from sysid_stls.frontends._noisy_record import NoisyRecord, lagged, side_by_side


@dataclass(frozen=True)
class Orders:
    """Degrees of the numerator, after the delay, and of the denominator; and any constant."""

    nb: int
    na: int
    delay: int
    offset: bool

    @property
    def reach(self) -> int:
        """The first time at which the equation holds only measured samples."""
        return max(self.na, self.nb + self.delay)

    @property
    def unknowns(self) -> int:
        return self.offset + self.nb + 1 + self.na

    def spans(self, samples: int) -> tuple[slice, slice]:
        """Return the parts of u and of y that the equations hold."""
        inputs = slice(self.reach - self.delay - self.nb, samples - self.delay)
        return inputs, slice(self.reach - self.na, samples)


def as_record(data: NoisyRecord, orders: Orders) -> StructuredMatrix:
    """Return the matrix whose rows hold any 1, and both signals' windows, oldest first."""
    inputs, outputs = orders.spans(len(data.y))
    return side_by_side(
        lagged(data.u[inputs], data.input_noise, orders.nb + 1),
        lagged(data.y[outputs], data.output_noise, orders.na + 1),
        orders.offset,
    )


def lowered(record: StructuredMatrix, orders: int) -> StructuredMatrix:
    """Return the record of the same samples with both degrees lower by this much."""
    inputs, outputs = (replace(s, lags=s.lags - orders) for s in record.signals[-2:])
    return side_by_side(inputs, outputs, offset=len(record.signals) > 2)
