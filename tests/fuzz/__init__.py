"""Fuzz targets for every parser of untrusted bytes. docs/develop.md describes them.

A target is a module with `seeds()`, which gives its first inputs, and `check(data)`, which raises
if the product mishandles `data`, and otherwise returns whether the product accepted it. `MAX_LEN`
bounds an input, and `COVERS` names the source files that the target is meant to reach. It may have
`mutate(data, dice)`, which knows the structure of an input.

Beside the targets, `traffic` records the run that their seeds come from, `shapes` reads the wire's
types, and `generator` makes values of them. `senseless` sends such values to a simulated network,
and `floods` sends oversized input to a real node.
"""

TARGETS = ("handshake", "stream", "credentials", "values", "core")
