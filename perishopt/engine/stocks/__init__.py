"""The search for the best policy of any system of stocks and phases."""
