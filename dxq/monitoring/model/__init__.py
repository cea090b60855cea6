"""The online model of one tail of one series. `step` joins the parts; docs/monitor.md explains.

Each part is a record of `state` and the kernels that move it. Nothing else passes from one value to
the next, so a series gives the same levels however it is cut into calls. Memories are in days.
"""
