mod ejection;
