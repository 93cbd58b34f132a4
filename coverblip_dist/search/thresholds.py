"""The numbers that tune the search. None of them can break the 1 + ε guarantee.

`python -m benchmarks.search_thresholds` varies each, on phantoms that no other figure uses.
"""

# The shape of a tree.
LEAVES = 12  # aimed at under one node, so that chance seldom spreads them beyond one vector
SPLIT_SAMPLE = 512  # atoms that place the centres of one split
LLOYD_ROUNDS = 3  # of moving each centre to the mean of its atoms, which shrinks the radii

# A row of more numbers than WHOLE_WIDTH is bounded from its LEADING_WIDTH first ones.
WHOLE_WIDTH, LEADING_WIDTH = 48, 32
# A rotation costs LEADING_WIDTH distances for each voxel. It is made if it brings this share of
# the atoms' energy into the leading components.
LEAST_ROTATION_GAIN = 0.05

# Nodes are also opened on the estimate that they hold an atom √(REACH / (1 + ε)) radii nearer than
# themselves. That keeps the answers for aliased voxels much nearer than 1 + ε allows.
REACH = 1.5

# Local subspaces: the most atoms in one, and the median residual up to which they beat BLAS.
SUBSPACE_ATOMS, MOST_RESIDUAL = 1024, 0.02

# Work is counted, not timed, so that a run can be repeated. The unit is one multiply-add in a
# BLAS product. A tree pays far more for each, as it waits for memory and mispredicts branches.
ATOM_WORK = 6  # for brute force to look at one product
STEP_WORK, VALUE_WORK = 1500, 12  # for the tree to take a step, and to multiply one number
SMALL_WORK = 300_000  # too little to be worth a call to BLAS

# When the tree leaves a voxel to a scan of all atoms, in shares of that scan's work.
MOST_WORK = 0.5  # for any one voxel
RISKED_WORK = 0.01  # what an exact search risks on each voxel, and as much again on all together
REWARD = 0.5  # what it may risk besides, for each voxel that it has finished
