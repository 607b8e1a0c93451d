"""What a user writes: problems, conditions, controls, parameters and point masses."""
