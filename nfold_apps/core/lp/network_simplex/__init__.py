"""The primal network simplex method for minimum cost flows, in 64-bit integers.

Source: Ahuja, Magnanti and Orlin, "Network Flows", 1993, chapter 11, whose signs we use::

    outflow - inflow = supply, at every node but the root
    reduced cost = cost - potential[tail] + potential[head]

A flow is optimal if no arc below its capacity has a negative reduced cost, and no arc with flow a
positive one. Each row of the program is a node. An extra node, the *root*, is the missing end of
each column with fewer than two entries. Each linear piece of a variable's convex cost is an arc.

`network_lp` is the driver, with its big-M start. `pivoting` recognises a network matrix, and has
the simplex iterations. Ours differs from the textbook in two ways: it prices only a working set of
arcs (`sifting`), and a pivot spends no time on the leaves of the basis (`spanning_tree`).
"""
