"""What every layer needs: checked input, small matrices, records and statuses."""
