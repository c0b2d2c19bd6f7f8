mod adaptive;
mod ejection;
