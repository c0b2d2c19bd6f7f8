mod adaptive;
mod ejection;
mod health_checks;
mod hedging;
mod load_limits;
