mod adaptive;
mod ejection;
mod load_limits;
