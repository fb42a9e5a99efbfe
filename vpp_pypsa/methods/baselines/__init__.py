"""The two methods to compare with: `scenario` and `dc`."""
