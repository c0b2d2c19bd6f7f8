mod client_spans;
mod server_spans;
mod whole_traces;
