"""What the schemes share of regimes and jumps: u at other places, as matrices."""
