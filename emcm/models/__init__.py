"""What meters are made from: profiles."""
