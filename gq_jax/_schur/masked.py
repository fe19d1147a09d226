"""Full-length vectors under a mask: any operator, on any device."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._gql.bracket import Bracket
from .._gql.rules import Nodes
from .._operator import operator
from .backend import Backend, Query, Work, single_form


class MaskedBackend(Backend):
    """Under `vmap`, the forms share one multi-column product."""

    def _present(self, query: Query) -> Array:
        return query.subset.mask & (jnp.arange(self.size, dtype="int32") != query.absent)

    def _shifts(self, query: Query) -> Any:
        undecided = query.subset.undecided
        shift = self.kernel.shift
        return 0 if undecided is None or shift is None else jnp.where(undecided, shift, 0)

    def nodes(self, query: Query, work: Work) -> Nodes:
        if not (self.kernel.op.matrix.stored or self.kernel.op.matrix.cheap_entries):
            return self.kernel.nodes  # a function's rounding need not follow the mask
        present = self._present(query)
        return self.kernel.nodes_within(present.sum(), self.kernel.diagonal.sum(where=present))

    def begin(self, query: Query, work: Work) -> tuple[Work, Bracket]:
        row = self.kernel.op.matrix.row(query.item)
        u = jnp.where(self._present(query), row * self.kernel.unit, 0)
        lower = single_form(u, self.kernel.diagonal + self._shifts(query)).max()
        nodes = self.nodes(query, work)
        depth = self.depth(work.used)
        bracket = self.local_bracket(jnp.sum(u * u), lower, jnp.inf, depth, nodes)
        return work._replace(r=u, p=u), bracket

    def remainder(self, query: Query, work: Work) -> Array | None:
        if query.subset.undecided is None:
            return None
        return jnp.sum(work.r**2 / (self.nodes(query, work).left + self._shifts(query)))

    def multiply(self, query: Query, work: Work, first: Array) -> Work:
        image = operator.multiply(self.kernel.op, work.p[:, None])[:, 0] * self.kernel.unit
        image += self._shifts(query) * work.p
        return work._replace(q=jnp.where(self._present(query), image, 0))
