mod client_spans;
