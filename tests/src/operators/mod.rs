mod commands;
mod diff;
mod explain;
mod manual;
mod status;
mod telemetry;
