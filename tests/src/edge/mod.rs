mod clients;
mod connections;
mod failures;
mod http2;
mod proxy;
mod routes;
mod uploads;
mod websockets;
