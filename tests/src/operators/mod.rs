mod access_log;
mod commands;
mod diff;
mod explain;
mod log_output;
mod manual;
mod status;
mod telemetry;
