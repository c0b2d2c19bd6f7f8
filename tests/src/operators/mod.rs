mod commands;
mod diff;
mod explain;
mod status;
mod telemetry;
