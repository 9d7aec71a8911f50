r"""The beam sum behind ``max_error``: traces are merged before they are summed, and the result is checked.

At one frequency the beam is $\sum_{s,r} D_{sr} e^{i \omega (t_s + t_r)}$. Over a box of the grid, and less
each station's mean delay, the factor $e^{i \omega t}$ of most stations is a weighted sum of that of a few.
So their traces can be added to those of the few, with the same weights. The same holds between frequencies.
A box within the box needs fewer still, and the smallest boxes go to the direct sum's own kernels.

| module | job |
|---|---|
| `records` | a task's traces, and boxes of its grid |
| `band` | the frequencies that matter, and the traces' spectra |
| `skeleton` | which stations or frequencies can stand for the rest |
| `plan` | the cheapest tree of boxes, from geometry and band alone |
| `merging` | carrying a plan out |
| `checking` | how far the result lies from the sum of every trace |
| `steering` | trying, checking, and summing directly where that is faster or the check fails |
"""
