# One step after another in the main process, for debuggers and profilers.
plugin: Linear
