"""Lazy greedy selection from bounds, with memory linear in the number of items.

An item's variance given the picks only falls, and its variance given the unpicked items only
grows, so an old upper bound on a gain stays true. Only the item with the greatest one is looked
at again, until it is above all the others or below one of them.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from .._core.buffers import ZERO, get, put
from .._core.control import loop_again, loop_while
from .._core.interval import Interval
from .._core.progress import show
from .._core.status import Status, first_fault
from .._core.tournament import Tournament, tournament
from .._schur.backend import Backend, Subset, Work
from .._schur.compare import Decision
from .._schur.native import natively
from .gains import bound_gain
from .picks import Picks, Request, Urn

# A loser with no bound from the start is narrowed this far, since each look begins at step zero.
_LOSER_WIDTH = 1 / 32


Sets = tuple[Subset, ...]  # the picked items, and for mutual information the others too


class Board(NamedTuple):
    """What is known of the gains of the items in a round."""

    keys: Tournament  # upper bounds, or the best estimates where refinement came to its end
    uppers: Tournament
    kept: Float[Array, " n"] | None  # with samples: the upper bounds of all items, drawn or not

    def showing(self, item: Array, key: Any, upper: ArrayLike) -> "Board":
        """The board with one item's entries replaced."""
        return Board(self.keys.with_key(item, key), self.uppers.with_key(item, upper), self.kept)


class Contest(NamedTuple):
    """What stays the same from round to round. Gains are relative to the greatest first one."""

    starts: Float[Array, " n"]  # upper bounds before any pick
    level: Float[Array, ""]  # a gain must be above this
    draws: UInt32[Array, " k*sample"] | None
    max_steps: Int[Array, ""]
    ticket: Int[Array, ""] | None
    budget: Float[Array, ""] | None  # the products that are left

    def after(self, picks: Picks) -> "Contest":
        """The same, with what these picks have left of the budget."""
        if self.budget is None:
            return self
        spent = picks.stats.total_products().astype(self.budget.dtype)
        return self._replace(budget=self.budget - spent)


class Search(NamedTuple):
    """One round's search for the best item."""

    board: Board
    works: tuple[Work, ...]
    leader: Int[Array, ""]  # -1 until an item has no rival above it
    gain: Interval
    bar: Float[Array, ""]  # an earlier item that reaches this ties with the leader
    decision: Decision  # open if an item was dropped on its estimate alone


def _search(backend: Backend, contest: Contest, sets: Sets, search: Search) -> Search:
    """Find the item of greatest gain, and then the first item that ties with it."""

    def look(search: Search, item: Array, rival: Array) -> tuple[Search, Array, Array]:
        board, works, leader, best, bar, decision = search
        tying = leader >= 0
        start = get(contest.starts, item)
        hurdle = jnp.maximum(rival, contest.level)
        wins = lambda gain: ~tying & (gain.lower > hurdle) & (gain.upper < jnp.inf)

        def settled(gain: Interval) -> Array:
            narrow = (start < jnp.inf) | (gain.upper - gain.lower <= _LOSER_WIDTH)
            loses = jnp.where(tying, gain.upper < bar, (gain.upper < rival) & narrow)
            return wins(gain) | loses | (gain.upper <= contest.level)

        works, (gain, tie), found = bound_gain(
            backend, sets, works, item, start, settled, contest.max_steps
        )
        key = jnp.where(found.open, gain.value, gain.upper)
        useful = wins(gain) | (key > contest.level + jnp.where(found.open, tie, 0))
        leads = useful & (key >= jnp.where(tying, bar, rival))
        upper = jnp.where(jnp.isnan(gain.upper), -jnp.inf, gain.upper)
        board = board.showing(item, jnp.where(useful, key, -jnp.inf), upper)
        if board.kept is not None:
            board = board._replace(kept=put(board.kept, item, upper))
        products = decision.products + found.products
        fault = jnp.maximum(decision.fault, found.fault)
        if contest.budget is not None:
            is_spent = products.astype(contest.budget.dtype) > contest.budget
            fault = first_fault(fault, is_spent, Status.MAX_STEPS)
        search = Search(
            board,
            works,
            jnp.where(leads, item, leader),
            Interval(*(jnp.where(leads, new, old) for new, old in zip(gain, best, strict=True))),
            jnp.where(leads & ~tying & found.open, key - tie, bar),
            decision._replace(
                answer=decision.answer | leads,
                products=products,
                open=decision.open | (~useful & (upper > contest.level)),
                fault=fault,
            ),
        )
        return upcoming(search)

    def upcoming(search: Search) -> tuple[Search, Array, Array]:
        return search, *search.board.keys.first_reaching(search.bar)

    def unfinished(search: Search, item: Array, _: Array) -> Array:
        hopeful = search.board.keys.greatest() > contest.level
        earlier = (search.leader < 0) | (item < search.leader)
        return hopeful & earlier & (search.decision.fault == 0)

    return loop_while(unfinished, look, *upcoming(search))[0]


def _search_sample(
    backend: Backend,
    contest: Contest,
    sets: Sets,
    search: Search,
    urn: Urn,
    first: Array,
    size: int,
) -> tuple[Search, Array]:
    """Search a sample, and every item if it has none to offer. Also gives the best rival."""

    def display(board: Board, whole: Array, shown: bool) -> Board:
        def one(turn: Array, board: Board) -> Board:
            bits = get(contest.draws, first + jnp.minimum(turn, size - 1))
            item = get(urn.items, urn.drawn(bits, turn, whole))
            key = get(board.kept, item) if shown else -np.inf
            return board.showing(item, key, key)

        return lax.fori_loop(ZERO, jnp.where(whole, urn.left, size), one, board)

    def attempt(search: Search, _: Array, whole: Array) -> tuple[Array, Search, Array, Array]:
        search = search._replace(board=display(search.board, whole, True))
        search, rival = _take_leader(_search(backend, contest, sets, search))
        search = search._replace(board=display(search.board, whole, False))
        return ~whole & ~search.decision.answer, search, rival, jnp.array(True)

    search, rival, _ = loop_again(attempt, jnp.array(True), search, contest.level, urn.left <= size)
    return search, rival


def _take_leader(search: Search) -> tuple[Search, Array]:
    """Take the leader off the board, and give the greatest upper bound that stays on it."""

    def remove(_: Array, carry: tuple[Board, Array]) -> tuple[Board, Array]:
        board = carry[0].showing(search.leader, -np.inf, -np.inf)
        return board, board.uppers.greatest()

    passes = search.decision.answer.astype(np.int32)
    board, rival = lax.fori_loop(ZERO, passes, remove, (search.board, search.bar))
    return search._replace(board=board), rival


def _rounds(
    sample: int,
    backend: Backend,
    contest: Contest,
    sets: Sets,
    board: Board,
    urn: Urn | None,
    picks: Picks,
) -> Picks:
    def one_round(
        picks: Picks, sets: Sets, works: tuple[Work, ...], board: Board, urn: Urn | None
    ) -> tuple:
        far = jnp.full_like(contest.level, jnp.inf)
        no = jnp.array(False)
        nothing = Decision(no, jnp.array(ZERO), no, jnp.array(ZERO))
        search = Search(
            board, works, jnp.array(-1, np.int32), Interval(far, far, far), far, nothing
        )
        this = contest.after(picks)
        if urn is None:
            search, rival = _take_leader(_search(backend, this, sets, search))
        else:
            first = picks.made * sample
            search, rival = _search_sample(backend, this, sets, search, urn, first, sample)
        item = jnp.maximum(search.leader, 0)
        found = search.decision.answer
        gain = search.gain
        is_open = jnp.where(
            found, jnp.maximum(rival, contest.level) > gain.lower, search.decision.open
        )
        picks = picks.add(item, gain, search.decision._replace(open=is_open))
        show(contest.ticket, picks.made)
        # After a round that found nothing the sets are not used again.
        moves = zip(sets, (no, ~no), strict=False)
        sets = tuple(backend.include(subset, item, was, was ^ found) for subset, was in moves)
        return picks, sets, search.works, search.board, urn and urn.without(item)

    start = (picks, sets, tuple(backend.workspace() for _ in sets), board, urn)
    return loop_while(lambda picks, *_: picks.unfinished(), one_round, *start)[0]


def select(k: int, mutual: bool, backend: Backend, request: Request) -> Picks:
    """Up to k picks, by mutual information or else by the log-determinant."""
    diagonal = backend.kernel.diagonal
    unit = backend.kernel.unit
    usable: Bool[Array, " n"] = request.allowed & (diagonal > 0)
    if mutual:
        starts = (
            jnp.full_like(diagonal, jnp.inf) if request.first_gains is None else request.first_gains
        )
        zero = jnp.zeros_like(unit)
    else:
        top = jnp.max(diagonal, where=usable, initial=jnp.finfo(unit.dtype).tiny)
        starts = _log_ratio(diagonal, top)
        zero = _log_ratio(unit, top)
    starts = jnp.where(usable, starts, -jnp.inf)
    draws = None if request.draws is None else request.draws.ravel()
    sample = 0 if request.draws is None else request.draws.shape[1]
    level = jnp.where(request.stop_early, zero, -jnp.inf)
    contest = Contest(starts, level, draws, request.max_steps, request.ticket, request.budget)
    shown = jnp.full_like(starts, -jnp.inf) if sample else starts
    keys = tournament(shown, as_tree=backend.kernel.op.matrix.on_cpu)
    board = Board(keys, keys, starts if sample else None)
    masks = (request.chosen, ~request.chosen) if mutual else (request.chosen,)
    sets = tuple(map(backend.subset, masks))
    picks = Picks.empty(k, unit.dtype, backend.kernel.fault)
    state = (contest, sets, board, Urn.of(request), picks)
    if request.ticket is None:
        picks = natively(backend, partial(_rounds, sample), *state)
    else:  # a native function cannot call Python
        picks = _rounds(sample, backend, *state)
    return picks.shifted(-zero)


def _log_ratio(a: Array, b: Array) -> Array:
    """`log(a / b)`, and exactly zero for equal numbers however the division is compiled."""
    return jnp.where(a == b, 0, jnp.log(a / b))
