"""The numbers that tune the search. None of them can break the 1 + ε guarantee.

`python -m benchmarks.search_thresholds` varies each on dictionaries and voxels that no other
figure uses. The factors below are its changes in time, on the task where they are largest.
"""

# The build. With 64 atoms to place the centres of a split, or with no round of k-means after the
# farthest points, a search takes 1.2 to 1.3 times as long. More of either gains about 5 %.
SPLIT_SAMPLE, LLOYD_ROUNDS = 512, 3

# A row of more numbers than WHOLE_WIDTH is bounded from its LEADING_WIDTH first ones. Splitting
# rows of 40 costs 1.2 times; 16 leading numbers cost 1.2 times, and 48 cost 1.5 times.
WHOLE_WIDTH, LEADING_WIDTH = 48, 32
# A rotation costs LEADING_WIDTH distances for each voxel. It is made if it brings this share of
# the atoms' energy into the leading components, which it cannot in a compressed dictionary.
LEAST_ROTATION_GAIN = 0.05

# Nodes are also opened on the estimate that they hold an atom √(REACH / (1 + ε)) radii nearer than
# themselves. With 0, aliased voxels end five times as far beyond their least distance; 5 costs
# 2.8 times.
REACH = 1.5

# In a shard that is searched once, hyperplanes repay their making from one voxel for so many atoms,
# and local subspaces from so many voxels that would else be left to brute force.
ATOMS_PER_VOXEL, LEAST_SCANNED = 50, 128

# Local subspaces: the most atoms in one. Fewer suit a coarse grid, but each subspace costs every
# voxel 16 distances. Beyond this median residual, as among random atoms, BLAS is faster.
SUBSPACE_ATOMS, MOST_RESIDUAL = 1024, 0.02

# When an exact search leaves voxels to a scan of all atoms, in shares of that scan's work. It
# risks RISKED_WORK on each voxel and as much again on all together, which is what it can lose where
# nothing prunes. Each finished voxel earns REWARD; without that, a search takes 12 times as long.
RISKED_WORK, REWARD = 0.01, 0.5

# These are costs, not choices. Work is counted, not timed, so that a run can be repeated. The unit
# is one multiply-add in a BLAS product; a tree waits for memory and mispredicts branches.
ATOM_WORK = 6  # for brute force to look at one product
STEP_WORK, VALUE_WORK = 1500, 12  # for the tree to take a step, and to multiply one number
SMALL_WORK = 300_000  # too little to be worth a call to BLAS
