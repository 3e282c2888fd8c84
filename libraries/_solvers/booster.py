"""Check XGBoost's stored trees. Its native code trusts them, and a wrong index would crash the process."""

import io
import json
from typing import Any

import numpy as np

from superlearner_h._data import Array

_NUMBERS = {b"i": ">i1", b"U": ">u1", b"I": ">i2", b"l": ">i4", b"L": ">i8", b"d": ">f4", b"D": ">f8"}
_DEEPEST = 1000


def checked_booster(content: bytes, width: int, classes: int = 1) -> bytes:
    """Return the same trees over `width` columns. XGBoost sees only their splits and leaves, once checked.

    The trees go to the `classes` in turn.
    """
    import xgboost

    stream = io.BytesIO(content)
    stored = _read(stream, stream.read(1))["learner"]["gradient_booster"]["model"]["trees"]
    trees = [_checked_tree(tree, index, width) for index, tree in enumerate(stored)]
    if len(trees) % classes:
        raise ValueError("some class lacks a tree")
    objective: dict[str, Any] = {"name": "reg:squarederror", "reg_loss_param": {"scale_pos_weight": "1"}}
    if classes > 1:
        objective = {"name": "multi:softprob", "softmax_multiclass_param": {"num_class": str(classes)}}
    model = {
        "gbtree_model_param": {"num_parallel_tree": "1", "num_trees": str(len(trees))},
        "iteration_indptr": list(range(0, len(trees) + 1, classes)),
        "tree_info": [index % classes for index in range(len(trees))],
        "trees": trees,
    }
    learner = {
        "attributes": {},
        "gradient_booster": {"model": model, "name": "gbtree"},
        "learner_model_param": {
            "base_score": "0",
            "num_class": str(classes if classes > 1 else 0),
            "num_feature": str(width),
            "num_target": "1",
        },
        "objective": objective,
    }
    text = json.dumps({"learner": learner, "version": [3, 0, 0]}, allow_nan=False)
    return bytes(xgboost.Booster({"nthread": 1}, model_file=bytearray(text.encode())).save_raw("ubj"))


def _checked_tree(tree: dict[str, Any], index: int, width: int) -> dict[str, Any]:
    left, right, columns = (
        np.asarray(tree[key], dtype=np.int64) for key in ("left_children", "right_children", "split_indices")
    )
    values, count = np.asarray(tree["split_conditions"], dtype=float), len(left)
    if any(each.shape != (count,) for each in (left, right, columns, values)) or not count:
        raise ValueError("a tree's arrays differ in length")
    splits = np.flatnonzero(left != -1)
    children = np.concatenate([left[splits], right[splits]])
    is_tree = np.array_equal(np.sort(children), np.arange(1, count)) and (left[splits] > splits).all()
    if (
        not is_tree
        or (right != np.where(left == -1, -1, left + 1)).any()
        or columns.min() < 0
        or columns.max() >= width
    ):
        raise ValueError("a tree points past its nodes or columns")
    parents, depths = np.full(count, 2**31 - 1), np.zeros(count, dtype=int)
    parents[children] = np.tile(splits, 2)
    for node in range(1, count):
        depths[node] = depths[parents[node]] + 1
    if depths.max() > _DEEPEST:
        raise ValueError("a tree is too deep")
    return {
        "id": index,
        "tree_param": {
            "num_deleted": "0",
            "num_feature": str(width),
            "num_nodes": str(count),
            "size_leaf_vector": "1",
        },
        "left_children": left.tolist(),
        "right_children": right.tolist(),
        "parents": parents.tolist(),
        "split_indices": columns.tolist(),
        "split_conditions": values.tolist(),
        **{key: [0] * count for key in ("default_left", "split_type")},
        **{key: [0.0] * count for key in ("base_weights", "loss_changes", "sum_hessian")},
        **{f"categories{key}": [] for key in ("", "_nodes", "_segments", "_sizes")},
    }


def _read(stream: io.BytesIO, mark: bytes) -> Any:
    """Read one value of Universal Binary JSON, in the forms that XGBoost writes."""
    if mark in _NUMBERS:
        return _read_numbers(stream, mark, 1)[0].item()
    if mark in (b"S", b"T", b"F", b"Z"):
        return stream.read(_read_length(stream)).decode() if mark == b"S" else mark == b"T"
    if mark == b"{":
        found = {}
        while stream.read(1) != b"}":
            stream.seek(-1, io.SEEK_CUR)
            key = stream.read(_read_length(stream)).decode()
            found[key] = _read(stream, stream.read(1))
        return found
    if mark == b"[" and (form := stream.read(1)) == b"#":
        return [_read(stream, stream.read(1)) for _ in range(_read_length(stream))]
    if mark == b"[" and form == b"$":
        kind, _ = stream.read(1), stream.read(1)
        return _read_numbers(stream, kind, _read_length(stream))
    raise ValueError("the trees are not in XGBoost's format")


def _read_length(stream: io.BytesIO) -> int:
    length = int(_read_numbers(stream, stream.read(1), 1)[0])
    if not 0 <= length <= stream.getbuffer().nbytes:
        raise ValueError("the trees are not in XGBoost's format")
    return length


def _read_numbers(stream: io.BytesIO, mark: bytes, count: int) -> Array:
    dtype = np.dtype(_NUMBERS[mark])
    return np.frombuffer(stream.read(count * dtype.itemsize), dtype, count)
