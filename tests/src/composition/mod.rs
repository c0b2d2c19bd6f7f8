//! Liveway's layers, mixed with one another and with other people's.

mod outside_keys;
mod own_errors;
mod server_layers;
mod stacking;
