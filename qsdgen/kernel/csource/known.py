"""The helpers and the blocks of macros that generated C may hold, known by the digests of their tokens.

Assembly and compiler extensions cannot be run symbolically. So each such text is reviewed and tested once,
and listed here with the name of its contract in `contracts`. Layout, comments and the controller's name
play no part in a digest.

**Only append to this list.** Stored folders hold every text that a release has printed.
"""

import hashlib
from collections.abc import Sequence

from qsdgen.kernel.csource.tokens import Token

PREPARATION = "preparation"
"""The contract of a part that defines macros, or a function that only other known parts may call."""

_FIXED_WORDS = frozenset(
    ["always_inline", "uint_least8_t", *(f"{u}int{bits}_t" for u in ("", "u") for bits in (8, 16, 32, 64))]
)
"""These are never the controller's own names, even if it is called `always` or `int16`."""


def _is_own(word: str, name: str) -> bool:
    return word.startswith(f"{name}_") and word not in _FIXED_WORDS


def own_names(part: Sequence[Token], name: str) -> set[str]:
    """The identifiers in a part that carry the controller's name."""
    return {word.rstrip("(") for word, _ in part if _is_own(word, name)}


def digest(part: Sequence[Token], name: str) -> str:
    """128 bits of SHA-256 over the tokens, with @, which starts no token, for the controller's name."""
    words = ["@" + word.removeprefix(name) if _is_own(word, name) else word for word, _ in part]
    return hashlib.sha256("\0".join(words).encode()).hexdigest()[:32]


KNOWN_PARTS: dict[str, str] = {
    # Since format 1
    "e9aecb46455674ce0fecc0be01ac5c5d": PREPARATION,  # FLASH
    "fdf5cfc2f98b0a6bd1760e2b00435d17": PREPARATION,  # DSP and pack
    "ded2593ea158292f988aabc80d42dfaa": PREPARATION,  # GNU, INLINE and RARELY
    "a53553726b8f63be79789c3b1f07c91d": PREPARATION,  # add, where add_two needs it
    "3ff38e8761829b2c64a9aacfd3213acc": "add two",  # add_two
    "d8f01a19b7e022f9ac9a6c623398c81e": "add",  # add
    "ac9e1ed910391db6136d421877ca0a9f": "add",  # add_wide
    "fece93216f3873925ba3b65a2e276c6c": "dot",  # dot of int16_t and int16_t
    "343d5497caa3e141c4910dcd350ffe0e": "dot",  # dot of int16_t and int32_t
    "e8d7994e45aa408e5d8e1c8d7428d885": "dot",  # dot of int32_t and int16_t
    "46b34ea4cf9540533a7f079f30f9a589": "dot",  # dot of int32_t and int32_t
    "194ed29dc74cd290f126936b16fa0c89": "dot",  # dot_wide of int16_t and int16_t
    "6ca92a10d82935689001af5b1e822b7a": "dot",  # dot_wide of int16_t and int32_t
    "cda617daf39c43d5f041491e95089294": "dot",  # dot_wide of int32_t and int16_t
    "8092d48d32933c051e2e55b3232b96b0": "dot",  # dot_wide of int32_t and int32_t
    "ba691f407ce4f1ec8b1b7016e93473b9": "dot",  # dot_wide of int16_t and int16_t, through add_wide
    "e89c2c96eaf164e92e78964ac4626a09": "dot",  # dot_wide of int16_t and int32_t, through add_wide
    "5b13a997c5b6ce85125eee18d04518e7": "dot",  # dot_wide of int32_t and int16_t, through add_wide
    "2e51c77fa033ab353b4130f935f91ce1": "dot",  # dot_wide of int32_t and int32_t, through add_wide
    "e8b0b2939cfa387d7791884c53799bba": "floor",  # floor
    "e0a4837ca6b20c9d3162237c0ba99c5d": "floor",  # floor_wide
    "5ca9c62be03b15fcd30c4a8c031a671b": "limit about zero",  # limit of int
    "db2638e99da795ad51d83da03045cdc1": "limit about zero",  # limit of int32_t
    "a537763bf35cefe074471032c83605d0": "limit pair",  # limit_1_bits
    "6d6359b52efd0bf9eb86e732abbf15c3": "limit pair",  # limit_2_bits
    "5eac6e6d69759eeb578ba2ef6faa3bb1": "limit pair",  # limit_3_bits
    "a1ba7726c5a3687bfd456547e044cb6e": "limit pair",  # limit_4_bits
    "ac6abd80b425a3cf46247a5bcb239050": "limit pair",  # limit_5_bits
    "af5fea11ab8f5590a22e244660e5039b": "limit pair",  # limit_6_bits
    "dead822d19d0cc3a0da6c34b61f7b65f": "limit pair",  # limit_7_bits
    "b0fdd6643a98d2d18a3eb6818c71eb41": "limit pair",  # limit_8_bits
    "0460acde4fb3f8a1d6834e9d8ae9ad36": "limit pair",  # limit_9_bits
    "6ce0764da36855d7edbff23c0dee1279": "limit pair",  # limit_10_bits
    "d7a0f78ddf8485d90a0b4f9008197d8c": "limit pair",  # limit_11_bits
    "ec3e80f6cde19a5d69ecc07c962aa0cf": "limit pair",  # limit_12_bits
    "5c7bd56fc534f2995a965468eba75b57": "limit pair",  # limit_13_bits
    "71a02ca8a62227acae312acedbcdb5af": "limit pair",  # limit_14_bits
    "c3993d7f7f2ada5d037af31b762d0ecf": "limit pair",  # limit_15_bits
    "690ecb8bf2ea9844e3e6155a227cd7d5": "truncate",  # truncate
    "f8cb6bf23a9a3559078f96e9fb8f0227": "truncate",  # truncate_wide
    # Since format 2
    "313a9cc9242ac7886c8520b96bd7da0d": "floor",  # floor
    "909c6c281052052088d1563989d4eabc": "floor",  # floor_wide
    "7640a35aa4741ba85c7ec822691dae6c": "limit",  # limit of int
    "ea5e63836ad8b9cb65540e8aeb3e19c5": "limit",  # limit of int32_t
    "cc18d791f23cf0630f0f8bf616f36341": "next",  # next
    "98fd91327c6c268cb9b5713a07e12a78": "truncate",  # truncate
    "357a8b994799d082d5a054399b33ce28": "truncate",  # truncate_wide
    "4496216b3981abd7c016fdaba675595f": "add high",  # add_high
    "30980cf845d4223022e27694935b72a6": "dot high",  # dot_high of int16_t
    "7d79276f5635a47fdf12570897246ce7": "dot high",  # dot_high of int32_t
    "ef8ef9c2749bfccd8e1f8c2176ef7b45": "saturate",  # saturate
}
