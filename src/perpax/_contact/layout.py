"""Which rows of a contact problem belong together, and matrices with a block for each such group.

A contact has a normal row and then one or two tangent rows. The joints come last, with a row each.
Formulas take each joint for one more contact, which has no friction and whose tangents are zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from perpax._arrays.kinds import Array, Mask
from perpax._arrays.ops import arange, full, join, namespace, pick, where
from perpax._linalg.dense import Dense
from perpax._linalg.matrix import Matrix
from perpax._linalg.sparse import Sparse

#: A block for each contact: entry [i][k] is an array with that entry of all the blocks.
Blocks: TypeAlias = Sequence[Sequence[Array]]


@dataclass(frozen=True)
class Layout:
    dimension: int
    contacts: int
    joints: int

    @property
    def contact_rows(self) -> int:
        return self.dimension * self.contacts

    def is_joint(self, like: Array) -> Mask:
        return arange(like, self.contacts + self.joints)[None, :] >= self.contacts

    def with_joints(self, of_contacts: Array) -> Array:
        """With a zero for each joint."""
        if not self.joints:
            return of_contacts
        return join(of_contacts, full(of_contacts, (1, self.joints), 0))

    def split(self, v: Array) -> list[Array]:
        """The normal components and then the tangent ones, each with an entry for each contact."""
        shape = (v.shape[0], self.contacts, self.dimension)
        by_contact = namespace(v).reshape(v[:, : self.contact_rows], shape)
        normal, *tangents = (by_contact[..., k] for k in range(self.dimension))
        normal = join(normal, v[:, self.contact_rows :]) if self.joints else normal
        return [normal, *map(self.with_joints, tangents)]

    def join(self, components: Sequence[Array]) -> Array:
        """The inverse of `split`."""
        xp = namespace(components[0])
        components = xp.broadcast_arrays(*components)
        # JAX's `stack` refuses a constant beside an array whose batch is sharded by explicit axes.
        by_contact = xp.concat([part[:, : self.contacts, None] for part in components], axis=-1)
        v = xp.reshape(by_contact, (by_contact.shape[0], self.contact_rows))
        return join(v, components[0][:, self.contacts :]) if self.joints else v

    def for_each_row(self, a: Array) -> Array:
        """One number for each contact, as one for each of its rows."""
        return self.join([a] * self.dimension)

    def product_plus(self, left: Blocks, W: Matrix, added: Blocks) -> Matrix:
        """LW + D, for block-diagonal matrices L and D."""
        L, D = ([self.join(column) for column in zip(*B, strict=True)] for B in (left, added))
        if isinstance(W, Dense):
            return W.of(self._dense(L, W.array, D))
        assert isinstance(W, Sparse)
        return self._sparse(L, W, D)

    def _places(self, row: Array) -> tuple[Array, Array]:
        """The first row of each row's block, and the number of rows that the block has."""
        is_contact = row < self.contact_rows
        first = where(is_contact, row - row % self.dimension, row)
        return first, where(is_contact, self.dimension, full(row, row.shape, 1))

    def _dense(self, L: list[Array], W: Array, D: list[Array]) -> Array:
        """Entry i of L[k] and D[k] is in row i, and in column k of that row's block."""
        xp, (batch, n, _), rows = namespace(W), W.shape, self.contact_rows
        by_contact = xp.reshape(W[:, :rows, :], (batch, self.contacts, 1, self.dimension, n))
        index = arange(W, n)
        first, size = self._places(index)
        result = full(W, (1, 1, 1), 0)
        for k, column in enumerate(D):
            is_here = (k < size)[:, None] & ((first + k)[:, None] == index)
            result = where(is_here, column[:, :, None], result)
        for k, column in enumerate(L):  # row k of each block, in every row of that block
            shape = (batch, self.contacts, self.dimension, n)
            repeated = xp.broadcast_to(by_contact[:, :, :, k, :], shape)
            repeated = xp.reshape(repeated, (batch, rows, n))
            if self.joints:
                repeated = xp.concat([repeated, W[:, rows:, :]], axis=1)
            result = result + where(k < size, column, 0.0)[:, :, None] * repeated
        return result

    def _sparse(self, L: list[Array], W: Sparse, D: list[Array]) -> Sparse:
        """A joint's block is smaller than the others. It gets zeros, added to its one row."""
        xp, n, columns_of_L = namespace(L[0]), W.shape[0], join(*L)
        first, size = self._places(W.rows)
        parts = []
        for i in range(self.dimension):
            row = where(i < size, first + i, first)
            at = (W.rows - first) * n + row + full(row, (len(columns_of_L), 1), 0)
            values = where(i < size, pick(columns_of_L, at), 0.0) * W.values
            parts.append(Sparse(values, row, W.columns, W.shape, W.native))
        index = xp.astype(arange(L[0], n), xp.int32)[None]
        first, size = self._places(index)
        for k, column in enumerate(D):
            place = where(k < size, first + k, first)
            parts.append(Sparse(where(k < size, column, 0.0), index, place, W.shape))
        return Sparse.assembled(W.shape, *((part, 0, 0) for part in parts))
