"""Find the times at which a problem's data jump, bend or run out."""
