"""A rewrite that makes the densities of many clades one operation, which compiles like one."""

from collections import defaultdict
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.rewriting.basic import register_canonicalize
from pytensor.tensor.subtensor import Subtensor, get_idx_list

from .op import StepwiseDensity

# Each table is padded to the longest, so a large one stays apart.
_LONGEST_TABLE = 20_000


@register_canonicalize
@node_rewriter([pt.add])
def join_birth_death_clades(fgraph: Any, node: Apply) -> list[TensorVariable] | None:
    """Join the densities in a sum. It acts before the gradient is taken, which would use them."""
    groups = defaultdict(list)
    for term in node.inputs:
        if term.owner and isinstance(op := term.owner.op, StepwiseDensity) and len(op.sources) == 1:
            data, *arguments = term.owner.inputs
            n_uses = sum(len(fgraph.clients[x]) for x in term.owner.outputs)
            if n_uses == 1 and term.index == 0 and arguments and data.data.size <= _LONGEST_TABLE:
                groups[type(op), op.sizes, op.unknown, *(x.ndim for x in arguments)].append(term)
    terms = max(groups.values(), key=len, default=[])
    if len(terms) < 2:
        return None
    ops = [term.owner.op for term in terms]
    tables, *arguments = zip(*(term.owner.inputs for term in terms), strict=True)
    width = max(table.data.size for table in tables)
    data = np.array([np.pad(table.data, (0, width - table.data.size)) for table in tables])
    digest, sources = " ".join(op.digest for op in ops), [op.sources[0] for op in ops]
    op = type(ops[0])(ops[0].sizes, ops[0].unknown, digest, sources)
    total = op(pt.constant(data), *map(_stacked, arguments), return_list=True)[0]
    others = [term for term in node.inputs if term not in terms]
    return [pt.add(total, *others) if others else total]


def _stacked(tensors: tuple[TensorVariable, ...]) -> TensorVariable:
    """`pt.stack`, in one step where the clades share a value or take theirs from one array."""
    if len(set(tensors)) == 1:
        return pt.broadcast_to(tensors[0], (len(tensors), *tensors[0].type.shape))
    nodes = [x.owner for x in tensors if x.owner and isinstance(x.owner.op, Subtensor)]
    if len(nodes) == len(tensors) and len({node.inputs[0] for node in nodes}) == 1:
        indices = [get_idx_list(node.inputs, node.op.idx_list) for node in nodes]
        if all(len(index) == 1 and isinstance(index[0], Constant) for index in indices):
            return nodes[0].inputs[0][np.array([index[0].data for index in indices])]
    return pt.stack(tensors)
