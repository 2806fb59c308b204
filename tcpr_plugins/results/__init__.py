"""What all results share: columns, evaluation, wording and plots."""
