mod adaptive;
mod ejection;
mod health_checks;
mod load_limits;
