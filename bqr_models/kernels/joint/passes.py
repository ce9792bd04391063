"""The joint model's passes over the rows.

A row's median and its 11 scales sₖ are each linear in x, so they make 12 *planes*. A pass takes a
batch of rows that stays in the processor's cache through every stage: the planes' values, each
row's z, its loss, and the gradient in the planes' coefficients. The rows are padded to whole
`lanes` with copies of the last, whose weight is zero.

A row may show only a range in which its value lies. If any range has two finite ends, the stages
that find z and the derivatives run once for each end.
"""

from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.joint.spline import COUNT, HALF_KNOTS, MIDDLE, invert
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.numerics.lane_functions import decay, log_and_inverse
from bqr_models.kernels.numerics.lanes import (
    WIDTH,
    absolute,
    aligned_zeros,
    four_products,
    in_any,
    load,
    positive_part,
    repeated,
    store,
    total,
    where,
)
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.row_loss import RowLoss
from bqr_models.kernels.plumbing.rows import Rows

MEDIAN, PLANES = COUNT, COUNT + 1
#: An odd number of lanes, so that a batch's rows do not compete for the same places in the cache.
BATCH = 9 * 16

#: The rows of a table. It begins with the data: a side is 1 or -1 for a response censored above or
#: below, and else 0. The planes' values follow, and then what the stages find, in the same order in
#: a batch. Only a batch has the derivatives in each log ξ and in the sₖ, which adjoin that in the
#: location.
RESPONSE, WEIGHT, SIDE, SCALES = range(4)
LOCATION = SCALES + MEDIAN
LOGIT, SLOPE, INVERSE_SLOPE, PULL, BEYOND, LOSS, IN_TAILS = range(LOCATION + 1, LOCATION + 8)
IN_SCALES = IN_TAILS + 2
DERIVATIVE = IN_SCALES + MEDIAN
#: A table goes on only if some ranges have two ends, and their response is then their middle. What
#: the stages find of the upper ends lies `_UPPER` rows after what they find of the lower.
HALF_WIDTH = DERIVATIVE + 1
_UPPER = HALF_WIDTH + 1 - LOGIT

#: Ends whose z are closer than this would lose their difference to rounding. The range's
#: probability is then the density times its width, to about this relative error.
NARROW = 1e-6


@by_reference
class Design(NamedTuple):
    """The padded columns, which all chains share."""

    columns: Floats
    outermost: Floats  # the same rows with the longest first, and most repeats left out
    lengths: Floats  # of each of those, without its constant


def _padded(columns: Floats) -> Floats:
    padded, count = aligned_zeros(*columns.shape), columns.shape[1]
    padded[:, :count], padded[:, count:] = columns, columns[:, -1:]
    return padded


def design_of(columns: Floats) -> Design:
    """Prepare columns of which the first is constant."""
    lengths = np.sqrt(np.einsum("ji,ji->i", columns[1:], columns[1:]))
    order = np.argsort(-lengths, kind="stable")
    ordered = columns.take(order, axis=1)
    is_new = np.append(True, (ordered[:, 1:] != ordered[:, :-1]).any(axis=0))
    return Design(_padded(columns), _padded(ordered[:, is_new]), lengths[order[is_new]])


def new_table(rows: Rows, sides: Floats, half_widths: Floats | None) -> Floats:
    """Allocate one chain's table, which `spline_loss` takes."""
    count = len(rows.response)
    if half_widths is None or not half_widths.any():
        table = aligned_zeros(HALF_WIDTH, count)
    else:
        table = aligned_zeros(_UPPER + LOSS, count)
        table[HALF_WIDTH, :count] = half_widths
    table[RESPONSE, :count], table[WEIGHT, :count] = rows.response, rows.weights
    table[SIDE, :count] = sides
    return table


def new_batch(rows: int = BATCH) -> Floats:
    """Allocate the workspace for so many rows."""
    return aligned_zeros(_UPPER + DERIVATIVE, rows)


@kernel
def find_extremes(design: Design, vectors: Floats, work: Floats, out: Floats) -> None:
    """Write the x with the least x'w, for each of the `vectors` w. Their first entries are zero.

    The search ends where ‖x‖‖w‖ shows that no shorter row can do better.
    """
    columns, size = design.outermost, len(design.outermost)
    for k in range(0, len(vectors), 4):
        p = q = r = s = repeated(np.inf)
        at_p = at_q = at_r = at_s = repeated(0.0)
        for start in range(0, columns.shape[1], BATCH):
            bound = -design.lengths[start]
            if (
                in_any(bound * _length(vectors[k]) >= p)
                and in_any(bound * _length(vectors[k + 1]) >= q)
                and in_any(bound * _length(vectors[k + 2]) >= r)
                and in_any(bound * _length(vectors[k + 3]) >= s)
            ):
                break
            for at in range(start, min(start + BATCH, columns.shape[1]), WIDTH):
                a, b, c, d = four_products(vectors, k, columns, at, size)
                p, at_p = where(p > a, a, p), where(p > a, float(at), at_p)
                q, at_q = where(q > b, b, q), where(q > b, float(at), at_q)
                r, at_r = where(r > c, c, r), where(r > c, float(at), at_r)
                s, at_s = where(s > d, d, s), where(s > d, float(at), at_s)
        for step, (least, places) in enumerate(((p, at_p), (q, at_q), (r, at_r), (s, at_s))):
            store(work[0], 0, least)
            store(work[1], 0, places)
            best = 0
            for lane in range(WIDTH):
                best = lane if work[0, lane] < work[0, best] else best
            for j in range(size):
                out[k + step, j] = columns[j, int(work[1, best]) + best]


@kernel
def _length(vector: Floats) -> float:
    return np.sqrt(linalg.dot(vector, vector, len(vector)))


@kernel
def write_planes(columns: Floats, start: int, planes: Floats, out: Floats) -> None:
    """Write the planes' values in the first rows of `out`, for as many rows as fit from `start`."""
    for at in range(0, min(out.shape[1], columns.shape[1] - start), WIDTH):
        for k in range(0, PLANES, 4):
            a, b, c, d = four_products(planes, k, columns, start + at, len(columns))
            store(out[k], at, a)
            store(out[k + 1], at, b)
            store(out[k + 2], at, c)
            store(out[k + 3], at, d)


@kernel
def _write_losses(
    data: Floats, start: int, tails: Floats, work: Floats, first: int, stop: int
) -> None:
    """Find each row's loss and its derivative in the location.

    The rows lie from `first` to `stop` in `work`, which has their planes' values, and `start`
    further along in `data`. Two short loops let the processor overlap their turns.
    """
    if len(data) <= HALF_WIDTH:
        _locate(data[RESPONSE][start:], tails, work, work, first, stop)
        _write_point_losses(data, start, work, first, stop)
        return
    for at in range(first, stop, WIDTH):
        middle, half = load(data[RESPONSE], start + at), load(data[HALF_WIDTH], start + at)
        store(work[LOGIT], at, middle - half)
        store(work[_UPPER + LOGIT], at, middle + half)
    for end in (work, work[_UPPER:]):
        _locate(end[LOGIT], tails, work, end, first, stop)
    _write_range_losses(data, start, work, first, stop)


@kernel
def _locate(
    values: Floats, tails: Floats, work: Floats, end: Floats, first: int, stop: int
) -> None:
    """Write in `end` what `invert` finds of the `values`, under the planes in `work`."""
    lower, upper = repeated(tails[0]), repeated(tails[1])
    for at in range(first, stop, WIDTH):
        residual = load(values, at) - load(work[LOCATION], at)
        z, slope, inverse, bend, beyond = invert(residual, work[SCALES:], at, lower, upper)
        store(end[LOGIT], at, z)
        store(end[SLOPE], at, slope)
        store(end[INVERSE_SLOPE], at, inverse)
        store(end[PULL], at, bend)
        store(end[BEYOND], at, beyond)


@kernel
def _write_point_losses(data: Floats, start: int, work: Floats, first: int, stop: int) -> None:
    """Write the losses of rows that each have one z, being exact or censored."""
    for at in range(first, stop, WIDTH):
        z, slope = load(work[LOGIT], at), load(work[SLOPE], at)
        weight, side = load(data[WEIGHT], start + at), load(data[SIDE], start + at)
        seen, linear, distance = 1.0 - side * side, where(side * z >= 0.0, 1.0, 0.0), absolute(z)
        odds = decay(distance)
        logarithm, chance = log_and_inverse(
            (1.0 + odds) * where(seen > 0.0, (1.0 + odds) * slope, 1.0), 1.0 + odds
        )
        store(work[LOSS], at, weight * (linear * distance + logarithm))
        inverse, in_z = load(work[INVERSE_SLOPE], at), linear - (1.0 + seen) * odds * chance
        pull = weight * (in_z + seen * load(work[PULL], at)) * inverse
        store(work[DERIVATIVE], at, where(z > 0.0, 0.0 - pull, pull))
        store(work[PULL], at, pull)
        store(work[INVERSE_SLOPE], at, weight * seen * inverse)


@kernel
def _write_range_losses(data: Floats, start: int, work: Floats, first: int, stop: int) -> None:
    """Write the losses of rows whose ends have the logits a and b.

    For the logistic F, F(b) - F(a) = F(-a) F(b) (1 - exp(a - b)), which loses nothing in either
    tail. A censored row has only one of the first two factors. An exact row has 1/Q' for the third.
    """
    upper = work[_UPPER:]
    for at in range(first, stop, WIDTH):
        a, b = load(work[LOGIT], at), load(upper[LOGIT], at)
        weight, side = load(data[WEIGHT], start + at), load(data[SIDE], start + at)
        has_a, has_b = where(side >= 0.0, 1.0, 0.0), where(side > 0.0, 0.0, 1.0)
        is_wide, width = b - a > NARROW, 2.0 * load(data[HALF_WIDTH], start + at)
        seen = where(is_wide, 0.0, has_a * has_b)
        kept = where(is_wide, 1.0 - decay(absolute(b - a)), where(width > 0.0, width, 1.0))
        third = where(seen > 0.0, load(work[SLOPE], at), 1.0) / kept  # that factor's reciprocal
        odds_a, odds_b = has_a * decay(absolute(a)), has_b * decay(absolute(b))
        both = (1.0 + odds_a) * (1.0 + odds_b)
        logarithm, inverse_both = log_and_inverse(both * third, both)
        linear_a, linear_b = where(a > 0.0, has_a, 0.0), where(b > 0.0, 0.0, has_b)
        store(work[LOSS], at, weight * (linear_a * a - linear_b * b + logarithm))
        # The derivatives in |a| and |b|, and then in each end's distance from the median.
        in_gap = where(is_wide, third - 1.0, 0.0)
        in_a = linear_a - odds_a * (1.0 + odds_b) * inverse_both
        in_b = linear_b - odds_b * (1.0 + odds_a) * inverse_both
        in_a = in_a + where(a > 0.0, in_gap, 0.0 - in_gap) + seen * load(work[PULL], at)
        in_b = in_b - where(b > 0.0, in_gap, 0.0 - in_gap)
        inverse = weight * load(work[INVERSE_SLOPE], at)
        pull_a, pull_b = in_a * inverse, weight * in_b * load(upper[INVERSE_SLOPE], at)
        in_location = where(a > 0.0, 0.0 - pull_a, pull_a) + where(b > 0.0, 0.0 - pull_b, pull_b)
        store(work[DERIVATIVE], at, in_location)
        store(work[PULL], at, pull_a)
        store(upper[PULL], at, pull_b)
        store(work[INVERSE_SLOPE], at, seen * inverse)
        store(upper[INVERSE_SLOPE], at, repeated(0.0))


@kernel
def _write_derivatives(tails: Floats, work: Floats, end: Floats, stop: int) -> None:
    """Write one `end`'s part of the derivatives in the sₖ and in log ξ, after `_write_losses`."""
    for at in range(0, stop, WIDTH):
        z, pull = load(end[LOGIT], at), load(end[PULL], at)
        inverse, beyond = load(end[INVERSE_SLOPE], at), load(end[BEYOND], at)
        is_above, distance = z > 0.0, absolute(z)
        derivative = inverse  # what the segment within a knot gives to that in its sₖ
        for k in range(MIDDLE):
            width = HALF_KNOTS[k + 1] - HALF_KNOTS[k]
            share = positive_part(distance * (1.0 / width) - HALF_KNOTS[k] / width)
            share = where(share > 1.0, 1.0, share)  # of the segment that the row has passed
            area = pull * width * share
            outer = share * inverse - 0.5 * share * area
            derivative = derivative - area - outer
            store(end[IN_SCALES + MIDDLE - k], at, where(is_above, 0.0, derivative))
            store(
                end[IN_SCALES + MIDDLE + k],
                at,
                where(is_above, derivative, 0.0) if k else derivative,
            )
            derivative = outer
        tail, past = (
            where(is_above, tails[1], tails[0]),
            positive_part(distance - HALF_KNOTS[MIDDLE]),
        )
        in_tail = inverse * tail - pull
        derivative = derivative + beyond * in_tail
        store(end[IN_SCALES], at, where(is_above, 0.0, derivative))
        store(end[IN_SCALES + COUNT - 1], at, where(is_above, derivative, 0.0))
        last = where(is_above, load(work[SCALES + COUNT - 1], at), load(work[SCALES], at))
        in_tail = in_tail * load(end[SLOPE], at) * past + pull * beyond * last
        store(end[IN_TAILS], at, where(is_above, 0.0, in_tail))
        store(end[IN_TAILS + 1], at, where(is_above, in_tail, 0.0))


@kernel
def describe(
    rows: RowLoss, columns: Floats, start: int, planes: Floats, work: Floats, derivatives: bool
) -> int:
    """Fill `work` for the rows from `start`, and return how many it took."""
    stop = min(work.shape[1], columns.shape[1] - start)
    write_planes(columns, start, planes, work[SCALES:])
    offset = rows.offset[start : start + stop]
    linalg.add_multiple(1.0, offset, work[LOCATION], len(offset))
    _write_losses(rows.table, start, rows.parameters, work, 0, stop)
    if derivatives:
        _write_derivatives(rows.parameters, work, work, stop)
    if derivatives and len(rows.table) > HALF_WIDTH:
        _write_derivatives(rows.parameters, work, work[_UPPER:], stop)
        for row in range(IN_TAILS, DERIVATIVE):
            for at in range(0, stop, WIDTH):
                store(work[row], at, load(work[row], at) + load(work[_UPPER + row], at))
    return stop


@kernel
def total_loss(
    rows: RowLoss,
    columns: Floats,
    planes: Floats,
    work: Floats,
    in_planes: Floats,
    in_tails: Floats,
) -> float:
    """Return the loss. Unless `in_planes` is empty, write its gradient in them and in log ξ."""
    value = lower = upper = repeated(0.0)
    linalg.clear(in_planes)
    for start in range(0, columns.shape[1], BATCH):
        stop = describe(rows, columns, start, planes, work, len(in_planes) > 0)
        for at in range(0, stop, WIDTH):
            value = value + load(work[LOSS], at)
            lower, upper = lower + load(work[IN_TAILS], at), upper + load(work[IN_TAILS + 1], at)
        for k in range(0, len(in_planes), 4):
            _add_projections(columns, start, work[IN_SCALES + k :], stop, in_planes[k:])
    if len(in_planes):
        in_tails[0], in_tails[1] = total(lower), total(upper)
    return total(value)


@kernel
def _add_projections(columns: Floats, start: int, values: Floats, stop: int, out: Floats) -> None:
    """Add X'v to four rows of `out`, for four rows of `values`."""
    for j in range(len(columns)):
        a = b = c = d = repeated(0.0)
        for at in range(0, stop, WIDTH):
            x = load(columns[j], start + at)
            a, b = a + x * load(values[0], at), b + x * load(values[1], at)
            c, d = c + x * load(values[2], at), d + x * load(values[3], at)
        out[0, j] += total(a)
        out[1, j] += total(b)
        out[2, j] += total(c)
        out[3, j] += total(d)


@kernel
def spline_loss(
    location: Floats,
    derivative: Floats,
    by_row: Floats,
    parameters: Floats,
    table: Floats,
    settings: Floats,
) -> float:
    """A `RowLoss`, whose parameters are the lower and the upper ξ. Its table has each row's sₖ."""
    value = 0.0
    for start in range(0, len(location), BATCH):
        own = slice(start, min(start + BATCH, len(location)))
        linalg.copy(location[own], table[LOCATION][own])
        _write_losses(table, 0, parameters, table, own.start, own.stop)
        linalg.copy(table[DERIVATIVE][own], derivative[own])
        linalg.copy(table[LOSS][own], by_row[own])
    for i in range(len(location)):
        value += by_row[i]
    return value
