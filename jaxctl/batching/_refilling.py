"""A loop over a queue of items that steps a few lanes together, and refills each as it ends.

A plain batch takes as many steps as its slowest item. This takes about the mean, times the items,
over the lanes. See Laine, Karras and Aila, "Megakernels considered harmful", 2013.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._internals._jaxprs import Body

Arrays = list[Any]
Mask = Bool[Array, " lanes"]

# So few lanes leave an accelerator mostly idle, so there is nothing to gain from fewer.
LEAST_LANES = 256
# Lanes stand idle once the queue is empty. With so many items each, that is about a tenth of a run.
ITEMS_PER_LANE = 16


def lanes_for(items: int) -> int:
    return max(LEAST_LANES, items // ITEMS_PER_LANE)


@jax.jit
def refills_lanes(is_unfinished: Any) -> Any:
    """Marks the loop whose test it is as one that is worth refilling."""
    return is_unfinished


def is_marked(test: Body) -> bool:
    return any(each.parameters.get("name") == "refills_lanes" for each in test.equations)


class _Lanes(NamedTuple):
    items: Int[Array, " lanes"]  # the item in each lane, or their number if it is idle
    fixed: Arrays
    carry: Arrays
    taken: Int[Array, ""]  # from the queue so far
    ends: Arrays  # every item's carry, items first


def refilled_loop(
    test: Callable[[Arrays, Arrays, Mask], Mask],
    step: Callable[[Arrays, Arrays, Mask], Arrays],
    fixed: Arrays,
    carry: Arrays,
    active: Bool[Array, " items"],
    width: int,
) -> Arrays:
    """Each `active` item's carry, after `step(fixed, carry, busy)` for as long as `test` holds.

    All arrays have the items, or the `width` lanes, on their last axis.
    """
    count = active.size
    queue = jnp.flatnonzero(active & test(fixed, carry, active), size=count, fill_value=count)
    fixed, carry = ([jnp.moveaxis(each, -1, 0) for each in part] for part in (fixed, carry))

    def loaded(arrays: Arrays, items: Array) -> Arrays:
        # An idle lane repeats an item, so that it computes on numbers that make sense.
        items = jnp.where(items < count, items, jnp.minimum(queue[0], count - 1))
        return [jnp.moveaxis(each.at[items].get(mode="clip"), 0, -1) for each in arrays]

    def until_one_ends(now: _Lanes) -> _Lanes:
        busy = now.items < count

        def advance(loop: tuple[Arrays, Mask]) -> tuple[Arrays, Mask]:
            carry = step(now.fixed, loop[0], busy)
            return carry, busy & ~test(now.fixed, carry, busy)

        first = (now.carry, jnp.zeros(width, bool))
        reached, ended = jax.lax.while_loop(lambda loop: ~jnp.any(loop[1]), advance, first)
        leaving = jnp.where(ended, now.items, count)
        ends = [
            whole.at[leaving].set(jnp.moveaxis(own, -1, 0), mode="drop")
            for whole, own in zip(now.ends, reached, strict=True)
        ]
        places = now.taken + jnp.cumsum(ended) - 1
        items = jnp.where(ended, queue.at[places].get(mode="fill", fill_value=count), now.items)
        pairs = zip(loaded(carry, items), reached, strict=True)
        following = [jnp.where(busy & ~ended, own, new) for new, own in pairs]
        return _Lanes(items, loaded(fixed, items), following, now.taken + jnp.sum(ended), ends)

    items = queue[:width]
    first = _Lanes(
        items, loaded(fixed, items), loaded(carry, items), jnp.asarray(width, int), carry
    )
    last = jax.lax.while_loop(lambda now: jnp.any(now.items < count), until_one_ends, first)
    return [jnp.moveaxis(each, 0, -1) for each in last.ends]
