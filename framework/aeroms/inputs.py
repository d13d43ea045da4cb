"""From what the user names to the chunks and the learning sample."""

import glob
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path

import attrs

from aeroms_specs import ConfigError, Piece

SAMPLE_BYTES = 48 * 2**20
SAMPLE_PIECES = (4, 64)
_GOLDEN_RATIO = 0.6180339887


@attrs.frozen
class Chunk:
    """Pieces that are reduced together."""

    pieces: tuple[Piece, ...]
    checksummed: tuple[Path, ...] = ()
    """The files that no earlier chunk reads."""

    @property
    def files(self) -> list[Path]:
        return list(dict.fromkeys(file for piece in self.pieces for file in piece.files))

    def __str__(self) -> str:
        first, *others = self.files or [Path("the input")]
        return f"{first} and the {len(others)} files after it" if others else str(first)


def expand_inputs(inputs: Iterable[str | PathLike[str]]) -> list[Path]:
    """Files, folders and globs as absolute paths, each once."""
    paths = []
    for given in map(str, inputs):
        # Brackets are more often part of a folder's name than a pattern.
        patterns = (given.replace("[", "[[]"), given)
        found = [given] if Path(given).exists() else None
        for pattern in patterns:
            found = found or sorted(glob.glob(pattern, recursive=True))  # noqa: PTH207
        if not found:
            raise ConfigError(f"{given}: there is no such file or folder. Check the path.")
        paths += [Path(path).resolve() for path in found]
    if not paths:
        raise ConfigError("There is no input. Name a file, a folder or a glob.")
    return list(dict.fromkeys(paths))


def bundle(pieces: Iterable[Piece], chunk_bytes: float) -> list[Chunk]:
    """Consecutive pieces of one group, up to a size. Pieces added at the end change the last chunk alone."""
    bundles: list[list[Piece]] = []
    size = 0
    for piece in pieces:
        if not bundles or piece.group != bundles[-1][0].group or size + piece.size_bytes > chunk_bytes:
            bundles.append([])
            size = 0
        bundles[-1].append(piece)
        size += piece.size_bytes
    seen: set[Path] = set()
    chunks = []
    for chunk in (Chunk(tuple(group)) for group in bundles):
        new = tuple(file for file in chunk.files if file not in seen)
        seen.update(new)
        chunks.append(attrs.evolve(chunk, checksummed=new))
    return chunks


def learning_sample(pieces: Sequence[Piece]) -> list[Chunk]:
    """For each group, a bounded sample of its pieces.

    A long campaign is sampled over its first 2^n pieces, which are at least half of it. What is learned then
    stays the same as days are added, until the campaign has doubled.
    """
    groups: dict[str, list[Piece]] = {}
    for piece in pieces:
        groups.setdefault(piece.group, []).append(piece)
    budget = SAMPLE_BYTES * min(1, 4 / max(len(groups), 1))
    sample = []
    for members in groups.values():
        span = 1 << (len(members).bit_length() - 1)
        largest = max(piece.size_bytes for piece in members[:span])
        fewest, most = SAMPLE_PIECES if len(groups) <= 16 else (1, SAMPLE_PIECES[1])
        count = min(max(int(budget // max(largest, 1)), fewest), most)
        if len(members) > count:
            span = max(span, count)
            # One from each stretch, at a wandering place: a fixed stride could miss a mode that alternates.
            edges = [span * i // count for i in range(count + 1)]
            places = [
                edges[i] + int((edges[i + 1] - edges[i]) * (i * _GOLDEN_RATIO % 1)) for i in range(count)
            ]
            members = [members[place] for place in places]
        sample.append(Chunk(tuple(members)))
    return sample
