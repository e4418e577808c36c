# The settings of the embedded server (src/dev/temporal.ts); a test keeps the two alike.

# At the default of 20, back-to-back calls wait about 50 ms for each task.
history.transferProcessorMaxPollRPS:
  - value: 10000
# These two hand work straight to the process that asked for it, which saves a trip through the server.
system.enableEagerWorkflowStart:
  - value: true
system.enableActivityEagerExecution:
  - value: true
