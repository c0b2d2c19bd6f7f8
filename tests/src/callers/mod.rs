mod jwt;
mod secrets;
mod tokens;
