mod backups;
mod cells;
mod context;
mod lanes;
mod opentelemetry;
mod paths;
mod propagation;
pub(crate) mod units;
mod user;
