"""Which hash tree a `verify` or `avb` line must be read through. Every doubt fails closed."""

import contextlib
import os
from collections.abc import Mapping
from typing import NamedTuple

from vold_py.devices.span import Span
from vold_py.errors import FAILURES, MediaError, UsageError, describe
from vold_py.filesystems.superblocks import size_declared_in
from vold_py.fstab.model import Entry
from vold_py.images.sources import MissingError, Sources, slot_suffix
from vold_py.kernel.paths import Root
from vold_py.protection import avb, verity
from vold_py.protection.signatures import Key, load_key
from vold_py.protection.verity import HashTree


class Trust(NamedTuple):
    """The keys that the user named, and where the other keys and partitions are found."""

    verity_key: str | None
    avb_keys: tuple[str, ...]
    root: Root
    sources: Sources
    properties: Mapping[str, str]


def hash_tree(trust: Trust, entry: Entry, span: Span, warnings: list[str]) -> HashTree | None:
    """None only where the image and the properties together turn verification off."""
    if entry.has("verify") or entry.has("verifyatboot"):
        tree = _by_verity(trust, span)
    else:
        tree = _by_avb(trust, entry, span, warnings)
    if tree is None:
        if trust.properties.get("ro.debuggable") != "1":
            hint = "that is honoured only with --prop ro.debuggable=1"
            raise MediaError(f"verity is marked as disabled on {span.name}", hint=hint)
        warnings.append("not verified: verity is marked as disabled, and ro.debuggable is 1")
    return tree


def _by_verity(trust: Trust, span: Span) -> HashTree | None:
    metadata = verity.read_metadata(span, size_declared_in(span.read(0, 2048)))
    if metadata.disabled:
        return None
    path = trust.verity_key or trust.root.resolve("/verity_key")
    if not os.path.isfile(path):
        raise UsageError(f"the verity key {path} is missing", hint="name one with --verity-key")
    return verity.signed_tree(span, metadata, load_key(path))


def _by_avb(trust: Trust, entry: Entry, span: Span, warnings: list[str]) -> HashTree | None:
    suffix = slot_suffix(entry, trust.properties)
    name = os.path.basename(entry.source)
    named = trust.avb_keys or tuple(filter(None, [trust.verity_key]))
    line_keys = _line_keys(trust, entry)
    trusted = {*map(load_key, named), *line_keys}
    digest = _expected_digest(trust, entry)

    top = None
    if (entry.has("avb_keys") or digest) and avb.has_vbmeta(span):
        own = avb.read_vbmeta(span)
        top = own if digest or own.key in trusted else None
    if top is None and not entry.has("avb"):
        hint = "name the signer's key with --avb-key, or put it in the root"
        raise MediaError(f"{span.name} is not signed by a key of avb_keys", hint=hint)
    top = top or avb.read_vbmeta(_top_level(trust, entry, span))
    if not digest and trusted and top.key not in trusted:
        problem = "is signed by a key that is not trusted" if top.key else "is not signed"
        raise MediaError(f"the vbmeta for {span.name} {problem}", hint="--avb-key names the signer")
    if top.disabled:
        return None
    tree = top.trees.get(name) or top.trees.get(name + suffix) or _chained(trust, entry, span, top)
    if digest and tree.root_digest != digest:
        raise MediaError(f"the root digest of {span.name} is not that of avb_hashtree_digest")
    if not (trusted or digest):
        warnings.append("its hashes are enforced, but their signer is unchecked: see --avb-key")
    return tree.check(span)


def _line_keys(trust: Trust, entry: Entry) -> list[Key]:
    """Phones list keys that only some builds have, so one that is absent is no error."""
    files = []
    for path in filter(None, entry.text("avb_keys").split(":")):
        found = trust.root.resolve(path)
        names = sorted(os.listdir(found)) if os.path.isdir(found) else [""]
        files += [trust.root.resolve(f"{path}/{name}") for name in names]
    return [load_key(file) for file in files if os.path.isfile(file)]


def _expected_digest(trust: Trust, entry: Entry) -> str:
    if not entry.has("avb_hashtree_digest"):
        return ""
    with open(trust.root.resolve(entry.text("avb_hashtree_digest")), errors="replace") as file:
        return file.read(256).strip().lower() or "empty"


def _other_partition(trust: Trust, entry: Entry, name: str) -> Span:
    suffix = slot_suffix(entry, trust.properties) or trust.properties.get("ro.boot.slot_suffix", "")
    with contextlib.suppress(MissingError):
        return trust.sources.partition(name, suffix, entry)
    return trust.sources.partition(name, "", entry)


def _top_level(trust: Trust, entry: Entry, span: Span) -> Span:
    """vbmeta; for a folder without one, the partition that the line names, or its own footer."""
    for name in filter(None, ("vbmeta", entry.text("avb"))):
        with contextlib.suppress(MissingError):
            return _other_partition(trust, entry, name)
    if avb.has_vbmeta(span):
        return span
    hint = "add vbmeta.img, or mount it unverified with --prop ro.secure=0"
    raise MediaError(f"{span.name} has no AVB footer, and there is no vbmeta partition", hint=hint)


def _chained(trust: Trust, entry: Entry, span: Span, top: avb.Vbmeta) -> HashTree:
    """A broken chain matters only if the tree is in none of the sound ones."""
    name = os.path.basename(entry.source)
    problems = []
    for link in sorted(top.chains, key=lambda link: link not in (name, entry.text("avb"))):
        try:
            vbmeta = avb.read_vbmeta(span if link == name else _other_partition(trust, entry, link))
            if vbmeta.key != top.chains[link]:
                raise MediaError(f"{link} is not signed by the key that vbmeta names for it")
        except FAILURES as error:
            problems.append(describe(error))
            continue
        if name in vbmeta.trees:
            return vbmeta.trees[name]
    raise MediaError("; ".join([f"vbmeta leads to no hash tree for {name}", *problems[:3]]))
