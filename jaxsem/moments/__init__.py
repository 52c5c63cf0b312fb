"""From cases to estimated moments `t` and their asymptotic covariance `Γ`."""
