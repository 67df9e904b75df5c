"""SimClusters: communities from the follow graph, and vectors over them for users and items."""
