"""The Newton step: serial and tree Riccati recursions behind one seam, `engine.newton_step`."""
