mod jwt;
mod mutual_tls;
mod secrets;
mod tokens;
