"""All that a controller does at each sample besides the solve. Python and exported C run the same code."""
