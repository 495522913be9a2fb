"""From verdicts to the fewest mistakes that explain them."""
