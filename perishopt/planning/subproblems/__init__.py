"""What a plan asks about one item. No other part of planning imports the engine, formulations or simulator."""
