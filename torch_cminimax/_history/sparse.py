"""Sparse rows, without torch's notice that the CSR layout is in beta."""

import warnings

import torch
from torch import Tensor


def as_csr(rows: Tensor) -> Tensor:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return rows if rows.layout == torch.sparse_csr else rows.to_sparse_csr()


def csr_from_parts(lengths: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    offsets = torch.cat([lengths.new_zeros(1), lengths.cumsum(0)])
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return torch.sparse_csr_tensor(
            offsets, columns.long(), values, (len(lengths), width), check_invariants=False
        )


def is_well_formed(rows: Tensor) -> bool:
    """torch does not check a CSR tensor unless asked, and the native loop trusts its indices."""
    offsets, columns = rows.crow_indices(), rows.col_indices()
    is_whole = (
        len(offsets) == rows.shape[0] + 1
        and offsets[0] == 0
        and offsets[-1] == len(columns) == len(rows.values())
    )
    return bool(
        is_whole and (offsets.diff() >= 0).all() and ((columns >= 0) & (columns < rows.shape[1])).all()
    )


def as_arrays(rows: Tensor, first_entry: int = 0) -> list[Tensor]:
    """A CSR matrix as each row's first entry and length, then the entries' columns, then their values."""
    offsets = rows.crow_indices().long()
    spans = torch.stack([first_entry + offsets[:-1], offsets.diff()], dim=1)
    return [spans, rows.col_indices().int(), rows.values()]


def entry_positions(starts: Tensor, lengths: Tensor) -> Tensor:
    """The ranges ``starts[k]`` to ``starts[k] + lengths[k]``, one after another."""
    jumps = (starts - lengths.cumsum(0) + lengths).repeat_interleave(lengths)
    return jumps + torch.arange(len(jumps), device=jumps.device)


def slice_rows(rows: Tensor, start: int, stop: int) -> Tensor:
    """``rows[start:stop]`` for a dense or CSR tensor, at a cost that does not grow with the other rows."""
    if rows.layout == torch.strided:
        return rows[start:stop]
    offsets = rows.crow_indices()[start : stop + 1].long()
    entries = slice(int(offsets[0]), int(offsets[-1]))
    return csr_from_parts(offsets.diff(), rows.col_indices()[entries], rows.values()[entries], rows.shape[1])


def with_width(rows: Tensor, width: int) -> Tensor:
    """A dense or CSR matrix with its last columns cut off, or with more of zeros."""
    if rows.shape[1] == width:
        return rows
    if rows.layout == torch.strided:
        return torch.nn.functional.pad(rows, (0, width - rows.shape[1]))
    kept = rows.col_indices() < width
    kept_before = torch.nn.functional.pad(kept.cumsum(0), (1, 0))
    lengths = kept_before[rows.crow_indices()].diff()
    return csr_from_parts(lengths, rows.col_indices()[kept], rows.values()[kept], width)


def select_rows(rows: Tensor, indices: Tensor) -> Tensor:
    """``rows[indices]`` for any field."""
    if not isinstance(rows, Tensor):
        return rows[indices]
    indices = indices.to(rows.device)
    if rows.layout == torch.strided:
        return rows.index_select(0, indices)
    offsets = rows.crow_indices().long()
    lengths = offsets.diff()[indices]
    positions = entry_positions(offsets[indices], lengths)
    return csr_from_parts(lengths, rows.col_indices()[positions], rows.values()[positions], rows.shape[1])
