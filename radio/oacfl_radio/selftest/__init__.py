"""A testbed's first day: each step measures one thing that oacfl has only assumed."""
