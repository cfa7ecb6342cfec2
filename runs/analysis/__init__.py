"""What a solved model says: tables, costates, verification, stability and plots."""
