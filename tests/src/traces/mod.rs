mod client_spans;
mod export;
mod server_spans;
mod whole_traces;
