mod clients;
mod connections;
mod proxy;
mod routes;
