"""The iteration: its step size, spatial prior and stopping rule."""
