"""The bootstrap and Monte Carlo studies: their options, designs and results."""
