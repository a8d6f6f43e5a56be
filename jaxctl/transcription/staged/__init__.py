"""What multiple shooting and collocation share: variables at knots, and rows by stage."""
