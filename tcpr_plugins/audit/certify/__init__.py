"""From the sampled scores to a student's certificate."""
