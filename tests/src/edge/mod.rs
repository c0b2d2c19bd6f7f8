mod clients;
mod connections;
mod failures;
mod proxy;
mod routes;
