"""From files of sets, labels and weights to the plan. This runs in the command."""
